/* How a sensor's lines divide into planes. */
#include "msh_private.h"

static void push_grey(msh_encoder *encoder, const uint8_t *line)
{
    msh_plane_push(encoder, &encoder->planes[0], line);
}

static void push_mosaic(msh_encoder *encoder, const uint8_t *line)
{
    msh_plane_ *pair = &encoder->planes[encoder->line & 1 ? 2 : 0];
    msh_plane_push_alternate(encoder, &pair[0], line);
    msh_plane_push_alternate(encoder, &pair[1], line ? line + 1 : NULL);
}

/* Keeps the chroma of an even line, or takes its mean with that of an odd one. Cb and Cr stay interleaved. */
static void gather_chroma(msh_encoder *encoder, const uint8_t *line)
{
    uint8_t *chroma = encoder->chroma;
    const size_t count = ((size_t)encoder->settings.width + 1) & ~(size_t)1;
    if (encoder->line & 1) {
        for (size_t x = 0; x < count; x++) {
            chroma[x] = (uint8_t)((chroma[x] + line[2 * x + 1] + 1) >> 1);
        }
    } else {
        for (size_t x = 0; x < count; x++) {
            chroma[x] = line[2 * x + 1];
        }
    }
}

static void push_yuyv(msh_encoder *encoder, const uint8_t *line)
{
    msh_plane_push_alternate(encoder, &encoder->planes[0], line);
    if (line) {
        gather_chroma(encoder, line);
    }
    if (encoder->line & 1 || encoder->line + 1 == (uint32_t)encoder->settings.height + encoder->margin_top) {
        msh_plane_push_alternate(encoder, &encoder->planes[1], line ? encoder->chroma : NULL);
        msh_plane_push_alternate(encoder, &encoder->planes[2], line ? encoder->chroma + 1 : NULL);
    }
}

#define MOSAIC(number)                                                                                                 \
    {                                                                                                                  \
        .code = (number), .margin_unit = 2, .planes = 4, .is_halved = {1, 1, 1, 1}, .push = push_mosaic                \
    }

const msh_layout msh_grey = {.code = 0, .margin_unit = 1, .planes = 1, .push = push_grey};
const msh_layout msh_core = {.code = 0, .margin_unit = 1, .planes = 0, .push = NULL};
const msh_layout msh_rggb = MOSAIC(2);
const msh_layout msh_grbg = MOSAIC(3);
const msh_layout msh_gbrg = MOSAIC(4);
const msh_layout msh_bggr = MOSAIC(5);
const msh_layout msh_yuyv = {
    .code = 6, .margin_unit = 2, .planes = 3, .is_halved = {0, 1, 1}, .needs_chroma = 1, .push = push_yuyv};
