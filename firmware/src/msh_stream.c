/*
 * Reading a finished frame out in the .msh container. The stream is never
 * assembled: the payloads are copied from the pool, and the few bytes between
 * them are made as they are needed.
 */
#include <string.h>

#include "msh_private.h"

#define SIGNATURE_BYTES 5
#define LENGTH_BYTES 6 /* with its check */
#define CHECKSUM_BYTES 4
#define RECORD_BYTES (LENGTH_BYTES + CHECKSUM_BYTES)
#define FIXED_HEADER_BYTES 18
#define MARGIN_FIELD_BYTES 7
#define MARGIN_TAG 7
#define RULE_CARRY 0
#define CODER_MICRO 3
#define END_OF_STREAM UINT32_MAX /* in place of a length */

static uint32_t header_bytes(const msh_encoder *encoder)
{
    return FIXED_HEADER_BYTES + (encoder->settings.in_sequence ? MARGIN_FIELD_BYTES : 0);
}

static uint32_t end_record_bytes(const msh_encoder *encoder)
{
    return encoder->kept < MSH_SUBIMAGES && !encoder->reader.has_ended ? RECORD_BYTES : 0;
}

/* Returns the stream's length without its payloads. */
uint32_t msh_container_bytes(const msh_encoder *encoder)
{
    return SIGNATURE_BYTES + header_bytes(encoder) + RECORD_BYTES * (1U + encoder->kept) + end_record_bytes(encoder);
}

/* Adds a little-endian number to the framing, and to the checksum. */
MSH_APART void add_number(msh_reader_ *reader, uint32_t number, unsigned bytes)
{
    uint8_t *place = reader->framing + reader->framing_end;
    for (unsigned index = 0; index < bytes; index++) {
        place[index] = (uint8_t)(number >> 8 * index);
    }
    reader->framing_end = (uint8_t)(reader->framing_end + bytes);
    reader->checksum = msh_crc32(reader->checksum, place, bytes);
}

MSH_APART void add_length(msh_reader_ *reader, uint32_t length)
{
    add_number(reader, length, 4);
    add_number(reader, msh_crc16(reader->framing + reader->framing_end - 4, 4), 2);
}

/* The next record's checksum continues from this one, and does not cover it. */
MSH_APART void add_checksum(msh_reader_ *reader)
{
    const uint32_t checksum = reader->checksum;
    add_number(reader, checksum, CHECKSUM_BYTES);
    reader->checksum = checksum;
}

static uint32_t frame_tag(const msh_encoder *encoder)
{
    uint32_t tag = 0;
    for (const msh_payload_ *payload = encoder->payloads; payload < encoder->payloads + encoder->kept; payload++) {
        uint16_t block = payload->first_block;
        uint16_t at = LINK_BYTES;
        for (uint32_t left = payload->length; left > 0;) {
            uint32_t count = left;
            const uint8_t *bytes = msh_pool_take(&encoder->pool, &block, &at, &count);
            tag = msh_crc32(tag, bytes, count);
            left -= count;
        }
    }
    return tag;
}

/* Makes the signature and the header. */
void msh_stream_begin(msh_encoder *encoder)
{
    const msh_settings *settings = &encoder->settings;
    msh_reader_ *reader = &encoder->reader;
    const uint8_t codes[] = {
        settings->layout->code, 3, settings->quality->bits, RULE_CARRY, CODER_MICRO, settings->quality->table,
    };
    add_number(reader, UINT32_C(0x48534D89), 4); /* "\x89MSH" */
    add_number(reader, 1, 1);                    /* the version */
    add_length(reader, header_bytes(encoder));
    add_number(reader, (uint32_t)settings->width + encoder->margin_left, 4);
    add_number(reader, (uint32_t)settings->height + encoder->margin_top, 4);
    for (size_t index = 0; index < sizeof codes; index++) {
        add_number(reader, codes[index], 1);
    }
    add_number(reader, frame_tag(encoder), 4);
    if (settings->in_sequence) {
        add_number(reader, MARGIN_TAG, 1);
        add_number(reader, 2, 4);
        add_number(reader, encoder->margin_top, 1);
        add_number(reader, encoder->margin_left, 1);
    }
    add_checksum(reader);
    encoder->stage = STAGE_READING;
}

/* Makes the bytes that follow a payload or a record. Returns 0 if the stream is over. */
static int make_framing(msh_encoder *encoder)
{
    msh_reader_ *reader = &encoder->reader;
    reader->framing_at = reader->framing_end = 0;
    if (reader->is_in_segment) {
        add_checksum(reader);
        reader->is_in_segment = 0;
    } else if (reader->segments_begun < encoder->kept) {
        const msh_payload_ *payload = &encoder->payloads[reader->segments_begun++];
        add_length(reader, payload->length);
        reader->is_in_segment = 1;
        reader->payload_left = payload->length;
        reader->block = payload->first_block;
        reader->block_at = LINK_BYTES;
    } else if (end_record_bytes(encoder) > 0) {
        add_length(reader, END_OF_STREAM);
        add_checksum(reader);
        reader->has_ended = 1;
    }
    return reader->framing_end > 0;
}

static msh_status check_readable(const msh_encoder *encoder)
{
    if (encoder == NULL) {
        return MSH_BAD_ARGUMENT;
    }
    return encoder->stage == STAGE_READING ? MSH_OK : MSH_WRONG_ORDER;
}

int32_t msh_read(msh_encoder *encoder, uint8_t *out, size_t capacity)
{
    const msh_status status = out == NULL ? MSH_BAD_ARGUMENT : check_readable(encoder);
    if (status != MSH_OK) {
        return status;
    }
    msh_reader_ *reader = &encoder->reader;
    size_t done = 0;
    while (done < capacity) {
        if (reader->framing_at < reader->framing_end) {
            out[done++] = reader->framing[reader->framing_at++];
        } else if (reader->payload_left > 0) {
            uint32_t count =
                reader->payload_left < capacity - done ? reader->payload_left : (uint32_t)(capacity - done);
            const uint8_t *bytes = msh_pool_take(&encoder->pool, &reader->block, &reader->block_at, &count);
            reader->checksum = msh_crc32(reader->checksum, bytes, count);
            reader->payload_left -= count;
            memcpy(out + done, bytes, count);
            done += count;
        } else if (!make_framing(encoder)) {
            break;
        }
    }
    return (int32_t)done;
}

/* Returns the unread bytes of the record in hand, and of the segments before number `until`. */
MSH_APART uint32_t bytes_before(const msh_encoder *encoder, unsigned until)
{
    const msh_reader_ *reader = &encoder->reader;
    uint32_t bytes = (uint32_t)(reader->framing_end - reader->framing_at) + reader->payload_left;
    for (unsigned subimage = reader->segments_begun; subimage < until; subimage++) {
        bytes += RECORD_BYTES + encoder->payloads[subimage].length;
    }
    return bytes + (reader->is_in_segment ? CHECKSUM_BYTES : 0);
}

int32_t msh_stream_left(const msh_encoder *encoder)
{
    const msh_status status = check_readable(encoder);
    return status != MSH_OK ? status : (int32_t)(bytes_before(encoder, encoder->kept) + end_record_bytes(encoder));
}

int32_t msh_message_left(const msh_encoder *encoder)
{
    const msh_status status = check_readable(encoder);
    if (status != MSH_OK) {
        return status;
    }
    const uint32_t begun = bytes_before(encoder, 1);
    if (begun > 0) {
        return (int32_t)begun;
    }
    const unsigned next = encoder->reader.segments_begun;
    return (int32_t)(next < encoder->kept ? bytes_before(encoder, next + 1) : end_record_bytes(encoder));
}

msh_status msh_stop(msh_encoder *encoder)
{
    const msh_status status = check_readable(encoder);
    if (status == MSH_OK) {
        encoder->kept = encoder->reader.segments_begun > 0 ? encoder->reader.segments_begun : 1;
    }
    return status;
}

msh_status msh_rewind(msh_encoder *encoder)
{
    const msh_status status = check_readable(encoder);
    if (status == MSH_OK) {
        memset(&encoder->reader, 0, sizeof encoder->reader);
        msh_stream_begin(encoder);
    }
    return status;
}

int32_t msh_subimages(const msh_encoder *encoder)
{
    const msh_status status = check_readable(encoder);
    return status != MSH_OK ? (int32_t)status : encoder->kept;
}
