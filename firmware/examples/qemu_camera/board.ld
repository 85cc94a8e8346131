/* The board has megabytes. The camera is held to what a small microcontroller has. */
MEMORY {
  FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 16K
  RAM (rw) : ORIGIN = 0x20000000, LENGTH = 20K
}

uart = 0x40004000;
reset_control = 0xE000ED0C;
stack_top = ORIGIN(RAM) + LENGTH(RAM);

SECTIONS {
  .text : { KEEP(*(.vectors)) *(.text* .rodata*) } > FLASH
  .data : { *(.data*) } > RAM
  .bss : { zeroed_start = .; *(.bss* COMMON) zeroed_end = .; } > RAM
  /DISCARD/ : { *(.ARM.exidx*) }
}

ASSERT(SIZEOF(.data) == 0, "the start-up code does not copy initialised variables")
ASSERT(zeroed_end + 1K <= stack_top, "too little RAM is left for the stack")
