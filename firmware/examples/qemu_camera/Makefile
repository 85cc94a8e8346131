# Builds the camera, runs it in QEMU, and leaves what it sent in $(OUT)/serial.bin.
OUT ?= ../../../build/camera
PACKAGES := qemu-system-arm gcc-arm-none-eabi libnewlib-arm-none-eabi
SOURCES := $(wildcard *.c ../../src/*.c)
FLAGS := -mcpu=cortex-m4 -mthumb -O2 -std=c99 -Wall -Wextra -Werror -pedantic -I../../src \
	-ffunction-sections -fdata-sections -nostartfiles --specs=nano.specs -Wl,--gc-sections -Tboard.ld

.PHONY: run tools

run: $(OUT)/camera.elf
	qemu-system-arm -M mps2-an386 -display none -nic none -no-reboot -serial "file:$(OUT)/serial.bin" -kernel "$<"

$(OUT)/camera.elf: $(SOURCES) $(wildcard *.h ../../src/*.h) board.ld | tools
	mkdir -p "$(OUT)"
	@arm-none-eabi-gcc $(FLAGS) $(SOURCES) -o "$@"
	arm-none-eabi-size "$@"

tools:
	@command -v qemu-system-arm >/dev/null && test -f "$$(arm-none-eabi-gcc -print-file-name=nano.specs 2>/dev/null)" || \
		{ echo "The emulated camera needs these Debian packages: apt-get install $(PACKAGES)" >&2; exit 1; }
