/* The container's two checksums. */
#include "msh_private.h"

MSH_INLINE uint32_t add_byte(uint32_t state, uint8_t byte)
{
    return msh_crc32_table[(uint8_t)(state ^ byte)] ^ state >> 8;
}

/* Continues zlib's CRC-32, which starts from 0. */
uint32_t msh_crc32(uint32_t checksum, const uint8_t *bytes, uint32_t count)
{
    uint32_t state = ~checksum;
    const uint8_t *end = bytes + count;
    if (count % 2 == 1) {
        state = add_byte(state, *bytes++);
    }
    for (; bytes != end; bytes += 2) {
        state = add_byte(add_byte(state, bytes[0]), bytes[1]);
    }
    return ~state;
}

/* The polynomial is 0x1021, from 0xFFFF and not reflected. Only lengths have this check, so it needs no table. */
uint16_t msh_crc16(const uint8_t *bytes, uint32_t count)
{
    uint32_t state = 0xFFFF;
    for (const uint8_t *end = bytes + count; bytes != end; bytes++) {
        state ^= (uint32_t)*bytes << 8;
        for (unsigned bit = 0; bit < 8; bit++) {
            state = state << 1 ^ (state & 0x8000 ? 0x1021 : 0);
        }
    }
    return (uint16_t)state;
}
