/*
 * Encodes the frames in frames.bin, and prints what each cost. benchmarks/firmware.py builds it with LAYOUT, QUALITY,
 * WORDS and LINE_BYTES defined, and runs it in QEMU with a clock that counts instructions.
 */
#include <stdio.h>

#include "msh.h"

#ifndef LAYOUT
#define LAYOUT msh_grey
#define QUALITY msh_3_bits
#define WORDS MSH_GREY_WORDS
#define LINE_BYTES 320
#endif

#define WIDTH 320
#define HEIGHT 240
#define PAINT 0xA5C3E187U
#define PAINTED_WORDS 1024

typedef struct {
    uint32_t control, reload, value;
} timer_registers;

extern volatile timer_registers timer; /* the linker is given its address */

int32_t encode_frame(const uint8_t *frame, uint8_t *pool, size_t pool_bytes);

static msh_encoder encoder;
static uint32_t lines[WORDS(WIDTH)];

/* Reads the stream out in a radio's packets, and returns its length. */
__attribute__((noinline)) int32_t encode_frame(const uint8_t *frame, uint8_t *pool, size_t pool_bytes)
{
    const msh_settings settings = {.width = WIDTH, .height = HEIGHT, .layout = &LAYOUT, .quality = &QUALITY};
    const msh_memory memory = {lines, WORDS(WIDTH), pool + 256, pool_bytes - 256};
    (void)msh_begin(&encoder, &settings, &memory);
    for (size_t y = 0; y < HEIGHT; y++) {
        (void)msh_push_line(&encoder, frame + y * LINE_BYTES);
    }
    const int32_t length = msh_stream_left(&encoder);
    while (msh_read(&encoder, pool, 256) > 0) {
    }
    return length;
}

int main(void)
{
    static uint8_t frame[HEIGHT * LINE_BYTES];
    static uint8_t pool[65536];
    FILE *file = fopen("frames.bin", "rb");
    volatile uint32_t *stack = NULL;
    __asm__ volatile("mov %0, sp" : "=r"(stack));
    timer.reload = 0xFFFFFF;
    timer.control = 5; /* count the processor's clock */
    while (file != NULL && fread(frame, sizeof frame, 1, file) == 1) {
        int depth = 1;
        for (; depth < PAINTED_WORDS; depth++) {
            stack[-depth] = PAINT;
        }
        const uint32_t began = timer.value;
        const int32_t length = encode_frame(frame, pool, sizeof pool);
        const uint32_t ticks = (began - timer.value) & 0xFFFFFF;
        while (stack[-(--depth)] == PAINT) {
        }
        const size_t ram = sizeof encoder + sizeof lines + (size_t)depth * sizeof *stack;
        (void)printf("%ld %lu %lu\n", (long)length, (unsigned long)ticks, (unsigned long)ram);
    }
    return file == NULL || fclose(file) != 0;
}
