/* Arm's MPS2 board with a Cortex-M4, as QEMU emulates it: start-up, and the first serial port. */
#include <string.h>

#include "board.h"

typedef struct {
    uint32_t data, state, control, interrupts, divider;
} uart_registers;

#define TRANSMIT_ENABLE 1U
#define TRANSMIT_IS_FULL 1U
#define RESET_REQUEST 0x05FA0004U

/* These come from the linker script. */
extern volatile uart_registers uart;
extern volatile uint32_t reset_control;
extern uint8_t zeroed_start[], zeroed_end[], stack_top[];

void serial_write(const uint8_t *bytes, size_t count)
{
    for (size_t index = 0; index < count; index++) {
        while (uart.state & TRANSMIT_IS_FULL) {
        }
        uart.data = bytes[index];
    }
}

static void start(void)
{
    memset(zeroed_start, 0, (uintptr_t)zeroed_end - (uintptr_t)zeroed_start);
    uart.divider = 217; /* 115,200 baud from 25 MHz */
    uart.control = TRANSMIT_ENABLE;
    (void)main();
    reset_control = RESET_REQUEST; /* which ends QEMU, under -no-reboot */
    for (;;) {
    }
}

__attribute__((section(".vectors"), used)) static const struct {
    const uint8_t *stack;
    void (*reset)(void);
} vectors = {stack_top, start};
