/* A program written against msh.h of version 0.3.0. It encodes one grey frame, from standard input to output. */
#include <stdio.h>

#include "msh.h"

enum { WIDTH = 37, HEIGHT = 23 };

static uint32_t lines[MSH_GREY_WORDS(WIDTH) + MSH_BAYER_WORDS(WIDTH) + MSH_YUYV_WORDS(WIDTH)];
static uint8_t pool[4096];
static msh_encoder encoder;

static int has_the_same_numbers(void)
{
    const int found[] = {MSH_OK, MSH_BAD_ARGUMENT, MSH_TOO_LITTLE_MEMORY, MSH_POOL_TOO_SMALL, MSH_WRONG_ORDER};
    for (int index = 0; index < 5; index++) {
        if (found[index] != -index) {
            return 0;
        }
    }
    return 1;
}

static int begins_with_every_setting(const msh_memory *memory)
{
    const msh_layout *layouts[] = {&msh_grey, &msh_rggb, &msh_grbg, &msh_gbrg, &msh_bggr, &msh_yuyv, &msh_core};
    const msh_quality *qualities[] = {&msh_3_bits, &msh_2_bits, &msh_4_bits};
    for (int index = 0; index < 7; index++) {
        const msh_settings in_order = {WIDTH, HEIGHT, layouts[index], qualities[index % 3], MSH_SUBIMAGES, 0, 0};
        if (msh_begin(&encoder, &in_order, memory) != MSH_OK) {
            return 0;
        }
    }
    return msh_push_word(&encoder, 0, 0, 1) == MSH_OK && msh_stop(&encoder) == MSH_WRONG_ORDER;
}

int main(void)
{
    const msh_memory memory = {
        .lines = lines, .line_words = sizeof lines / sizeof *lines, .pool = pool, .pool_bytes = sizeof pool};
    msh_settings settings = {.width = WIDTH, .height = HEIGHT, .layout = &msh_grey, .quality = &msh_3_bits};
    settings.subimages = 0;
    settings.in_sequence = 1;
    settings.frame = 5;
    if (!has_the_same_numbers() || !begins_with_every_setting(&memory)) {
        return 1;
    }
    msh_status status = msh_begin(&encoder, &settings, &memory);
    uint8_t bytes[WIDTH];
    while (status == MSH_OK && fread(bytes, WIDTH, 1, stdin) == 1) {
        status = msh_push_line(&encoder, bytes);
    }
    if (msh_subimages(&encoder) != MSH_SUBIMAGES || msh_message_left(&encoder) >= msh_stream_left(&encoder)) {
        return 1;
    }
    for (int32_t count = 0; (count = msh_read(&encoder, bytes, sizeof bytes)) > 0;) {
        if (fwrite(bytes, (size_t)count, 1, stdout) != 1) {
            return 1;
        }
    }
    return 0;
}
