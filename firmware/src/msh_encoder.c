/* A frame from its beginning to its last line: checking the caller's arguments, and sharing out the memory. */
#include <string.h>

#include "msh_private.h"

#define CORE_BITS 3

/* Divides by 3, a bit at a time, since a small core has no divider. */
uint32_t msh_third(uint32_t number)
{
    uint32_t quotient = 0;
    for (unsigned bit = 31; bit-- > 0;) {
        if (number >> bit >= 3) {
            number -= UINT32_C(3) << bit;
            quotient |= UINT32_C(1) << bit;
        }
    }
    return quotient;
}

static uint32_t remainder_of_3(uint32_t number)
{
    return number - 3 * msh_third(number);
}

/* Moves the pattern by a margin, in an order that gives a pixel distant shifts in successive frames. */
static void choose_margin(msh_encoder *encoder)
{
    const msh_settings *settings = &encoder->settings;
    const uint32_t frame = settings->in_sequence ? settings->frame : 0;
    const uint32_t left = remainder_of_3(frame);
    const uint32_t top = remainder_of_3(remainder_of_3(msh_third(frame)) + left);
    encoder->margin_top = (uint8_t)(top * settings->layout->margin_unit);
    encoder->margin_left = (uint8_t)(left * settings->layout->margin_unit);
}

/* Of a mosaic of odd width, the planes that start in the second column are one sample narrower. */
static uint32_t plane_width(const msh_layout *layout, unsigned plane, uint32_t width)
{
    const int starts_late = layout->planes == 4 && plane % 2 == 1;
    return layout->is_halved[plane] ? (width + !starts_late) / 2 : width;
}

/* Returns what the widest margin needs, so that a frame's number never decides whether the memory is enough. */
static size_t words_needed(const msh_settings *settings)
{
    const msh_layout *layout = settings->layout;
    size_t words = layout->needs_chroma ? ((size_t)settings->width + 3) / 4 : 0;
    for (unsigned plane = 0; plane < layout->planes; plane++) {
        words += msh_plane_words(plane_width(layout, plane, settings->width + UINT32_C(2) * layout->margin_unit));
    }
    return words;
}

static void begin_planes(msh_encoder *encoder, uint32_t *words)
{
    const msh_settings *settings = &encoder->settings;
    for (unsigned plane = 0; plane < settings->layout->planes; plane++) {
        const uint32_t width = plane_width(settings->layout, plane, (uint32_t)settings->width + encoder->margin_left);
        const unsigned margin = (unsigned)encoder->margin_left >> settings->layout->is_halved[plane];
        msh_plane_begin(&encoder->planes[plane], words, width, margin, settings->quality->bits);
        words += msh_plane_words(width);
    }
    encoder->chroma = (uint8_t *)words;
}

static int are_valid(const msh_settings *settings, const msh_memory *memory)
{
    if (settings == NULL || memory == NULL || settings->layout == NULL || settings->quality == NULL) {
        return 0;
    }
    const int is_core = settings->layout->push == NULL;
    return settings->width > 0 && settings->height > 0 && settings->subimages <= MSH_SUBIMAGES &&
           memory->pool != NULL && (is_core ? settings->quality->bits == CORE_BITS : memory->lines != NULL);
}

/* Ends the frame if its first subimage has been dropped. */
static msh_status check_pool(msh_encoder *encoder)
{
    if (encoder->kept == 0) {
        encoder->stage = STAGE_FAILED;
        return MSH_POOL_TOO_SMALL;
    }
    return MSH_OK;
}

msh_status msh_begin(msh_encoder *encoder, const msh_settings *settings, const msh_memory *memory)
{
    if (encoder == NULL) {
        return MSH_BAD_ARGUMENT;
    }
    encoder->stage = STAGE_FAILED;
    if (!are_valid(settings, memory)) {
        return MSH_BAD_ARGUMENT;
    }
    if (memory->line_words < words_needed(settings)) {
        return MSH_TOO_LITTLE_MEMORY;
    }
    const msh_settings copy = *settings; /* they may be the encoder's own */
    memset(encoder, 0, sizeof *encoder);
    encoder->settings = copy;
    encoder->stage = STAGE_CODING;
    encoder->kept = copy.subimages > 0 ? copy.subimages : MSH_SUBIMAGES;
    for (unsigned subimage = 0; subimage < MSH_SUBIMAGES; subimage++) {
        encoder->payloads[subimage].span = WHOLE_RANGE;
        encoder->payloads[subimage].held = -1;
        encoder->payloads[subimage].encoder = encoder;
    }
    choose_margin(encoder);
    msh_pool_begin(encoder, memory->pool, memory->pool_bytes);
    begin_planes(encoder, memory->lines);
    for (; copy.layout->push != NULL && encoder->line < encoder->margin_top; encoder->line++) {
        copy.layout->push(encoder, NULL);
    }
    return check_pool(encoder);
}

static msh_status begin_stream(msh_encoder *encoder)
{
    if (encoder->kept > 0) {
        msh_stream_begin(encoder);
    }
    return check_pool(encoder);
}

static msh_status finish_frame(msh_encoder *encoder)
{
    for (unsigned plane = 0; plane < encoder->settings.layout->planes; plane++) {
        msh_plane_finish(encoder, &encoder->planes[plane]);
    }
    for (msh_payload_ *payload = encoder->payloads; payload < encoder->payloads + encoder->kept; payload++) {
        msh_payload_put(payload, msh_payload_last_word(payload));
        msh_payload_close(payload);
    }
    return begin_stream(encoder);
}

msh_status msh_push_line(msh_encoder *encoder, const uint8_t *line)
{
    if (encoder == NULL || line == NULL) {
        return MSH_BAD_ARGUMENT;
    }
    if (encoder->stage != STAGE_CODING || encoder->settings.layout->push == NULL) {
        return MSH_WRONG_ORDER;
    }
    encoder->settings.layout->push(encoder, line);
    encoder->line++;
    const int is_last = encoder->line == (uint32_t)encoder->settings.height + encoder->margin_top;
    return is_last ? finish_frame(encoder) : check_pool(encoder);
}

msh_status msh_push_word(msh_encoder *encoder, unsigned subimage, uint32_t word, int is_last)
{
    if (encoder == NULL || subimage >= MSH_SUBIMAGES || word >> 17 != 0) {
        return MSH_BAD_ARGUMENT;
    }
    if (encoder->stage != STAGE_CODING || encoder->settings.layout->push != NULL) {
        return MSH_WRONG_ORDER;
    }
    msh_payload_put(&encoder->payloads[subimage], word);
    if (is_last) {
        msh_payload_close(&encoder->payloads[subimage]);
    }
    return is_last && subimage == MSH_SUBIMAGES - 1 ? begin_stream(encoder) : check_pool(encoder);
}
