/*
 * The pool that the nine payloads share. Each is a chain of small blocks, so
 * no byte is ever moved, and dropping a subimage frees its room at once.
 */
#include "msh_private.h"

#define NO_BLOCK UINT16_MAX
#define LEAST_BLOCK_BITS 3
#define LARGEST_POOL (UINT32_C(1) << 28) /* more would not be used */

static uint8_t *block_at(const msh_pool_ *pool, uint16_t block)
{
    return pool->bytes + ((size_t)block << pool->block_bits);
}

static uint16_t block_after(const msh_pool_ *pool, uint16_t block)
{
    const uint8_t *link = block_at(pool, block);
    return (uint16_t)(link[0] | (unsigned)link[1] << 8);
}

static void link_blocks(const msh_pool_ *pool, uint16_t block, uint16_t next)
{
    uint8_t *link = block_at(pool, block);
    link[0] = (uint8_t)next;
    link[1] = (uint8_t)(next >> 8);
}

/* Says whether so many blocks and the container's own bytes fit the budget. */
static int is_affordable(const msh_encoder *encoder, uint32_t blocks)
{
    return (blocks << encoder->pool.block_bits) + msh_container_bytes(encoder) <= encoder->pool.size;
}

void msh_pool_begin(msh_encoder *encoder, uint8_t *bytes, size_t size)
{
    msh_pool_ *pool = &encoder->pool;
    pool->bytes = bytes;
    pool->size = size < LARGEST_POOL ? (uint32_t)size : LARGEST_POOL;
    pool->free_block = NO_BLOCK;
    /* Links waste more in small blocks, and unfilled ends in large ones. They balance near the root of the size. */
    pool->block_bits = LEAST_BLOCK_BITS;
    while (pool->size >> 2 * pool->block_bits > 4) {
        pool->block_bits++;
    }
    while (encoder->kept > 0 && !is_affordable(encoder, 0)) {
        encoder->kept--;
    }
}

static void drop_last_subimage(msh_encoder *encoder)
{
    msh_payload_ *payload = &encoder->payloads[--encoder->kept];
    if (payload->next != NULL) {
        link_blocks(&encoder->pool, payload->last_block, encoder->pool.free_block);
        encoder->pool.free_block = payload->first_block;
    }
    payload->next = payload->end = NULL;
    payload->length = 0;
}

/* Returns an unused block, or NO_BLOCK if `payload` itself had to be dropped. */
static uint16_t claim_block(msh_encoder *encoder, const msh_payload_ *payload)
{
    msh_pool_ *pool = &encoder->pool;
    for (; payload < encoder->payloads + encoder->kept; drop_last_subimage(encoder)) {
        const uint16_t block = pool->free_block;
        if (block != NO_BLOCK) {
            pool->free_block = block_after(pool, block);
            return block;
        }
        if (is_affordable(encoder, (uint32_t)pool->fresh_block + 1)) {
            return pool->fresh_block++;
        }
    }
    return NO_BLOCK;
}

/* Gives the payload another block. Returns 0 if it has been dropped. */
int msh_pool_extend(msh_payload_ *payload)
{
    msh_encoder *encoder = payload->encoder;
    const msh_pool_ *pool = &encoder->pool;
    const uint16_t block = claim_block(encoder, payload);
    if (block == NO_BLOCK) {
        return 0;
    }
    if (payload->next == NULL) {
        payload->first_block = block;
    } else {
        link_blocks(pool, payload->last_block, block);
    }
    payload->last_block = block;
    payload->next = block_at(pool, block) + LINK_BYTES;
    payload->end = block_at(pool, (uint16_t)(block + 1));
    payload->length += (uint32_t)(payload->end - payload->next);
    return 1;
}

/* Sets a finished payload's length to end at its last byte that is not 0. */
void msh_pool_trim(msh_payload_ *payload)
{
    const uint32_t stored = payload->length > 0 ? payload->length - (uint32_t)(payload->end - payload->next) : 0;
    uint16_t block = payload->first_block;
    uint16_t at = LINK_BYTES;
    payload->end = payload->next;
    payload->length = 0;
    for (uint32_t start = 0, count = 0; start < stored; start += count) {
        count = stored - start;
        const uint8_t *bytes = msh_pool_take(&payload->encoder->pool, &block, &at, &count);
        uint32_t used = count;
        while (used > 0 && bytes[used - 1] == 0) {
            used--;
        }
        payload->length = used > 0 ? start + used : payload->length;
    }
}

/*
 * Returns the next bytes of a chain, and moves `block` and `at` past them.
 * `count` says how many are wanted, and is cut to those that lie together.
 * A chain starts at LINK_BYTES in its first block.
 */
const uint8_t *msh_pool_take(const msh_pool_ *pool, uint16_t *block, uint16_t *at, uint32_t *count)
{
    const uint32_t size = UINT32_C(1) << pool->block_bits;
    if (*at == size) {
        *block = block_after(pool, *block);
        *at = LINK_BYTES;
    }
    const uint8_t *bytes = block_at(pool, *block) + *at;
    *count = *count < size - *at ? *count : size - *at;
    *at = (uint16_t)(*at + *count);
    return bytes;
}
