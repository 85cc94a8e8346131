/* The least that a program needs: a grey picture in memory becomes a stream in memory. */
#include "msh.h"

#define MOST_WIDTH 320

int encode(const uint8_t *grey, int width, int height, uint8_t *out);

/*
 * Writes a whole stream to `out`, and returns its length, or a negative
 * msh_status. The second half of `out` serves as the pool. So that no subimage
 * is ever dropped, `out` must have 6 bytes for each pixel, and 4,096 more.
 */
int encode(const uint8_t *grey, int width, int height, uint8_t *out)
{
    static msh_encoder encoder;
    static uint32_t lines[MSH_GREY_WORDS(MOST_WIDTH)];

    if (width < 1 || width > MOST_WIDTH || height < 1 || height > UINT16_MAX) {
        return MSH_BAD_ARGUMENT;
    }
    const size_t half = 3 * (size_t)width * (size_t)height + 2048;
    const msh_memory memory = {lines, sizeof lines / sizeof *lines, out + half, half};
    const msh_settings settings = {
        .width = (uint16_t)width, .height = (uint16_t)height, .layout = &msh_grey, .quality = &msh_3_bits};

    msh_status status = msh_begin(&encoder, &settings, &memory);
    for (int y = 0; y < height && status == MSH_OK; y++) {
        status = msh_push_line(&encoder, grey + (size_t)y * (size_t)width);
    }
    return status == MSH_OK ? (int)msh_read(&encoder, out, half) : (int)status;
}
