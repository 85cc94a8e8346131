/* What the test driver needs to start on QEMU's MPS2 board. The C library's own start-up code does the rest. */
extern void _start(void); /* NOLINT: newlib's name */

#define STACK_TOP 0x20010000

__attribute__((section(".vectors"), used)) static const struct {
    unsigned long stack;
    void (*reset)(void);
} vectors = {STACK_TOP, _start};
