/* From the arithmetic code's range to a payload's bytes. */
#include "msh_private.h"

#define KEPT_BITS 15 /* of the range's low end, when a word goes out */
#define KEPT_MASK ((UINT32_C(1) << KEPT_BITS) - 1)
#define WORD_COST (16 * ONE_BIT)
#define WORD_MASK UINT32_C(0xFFFF)

/* Writes the low 16 bits of `word` in the payload's last block, high byte first. */
MSH_INLINE void write_word(msh_payload_ *payload, uint32_t word)
{
    uint8_t *place = payload->next;
    payload->next = place + 2;
    place[0] = (uint8_t)(word >> 8);
    place[1] = (uint8_t)word;
}

static void store(msh_payload_ *payload, uint32_t word)
{
    if (payload->next != payload->end || msh_pool_extend(payload)) {
        write_word(payload, word);
    }
}

/* Stores the words that were held back, now that their carry is known. */
static void release(msh_payload_ *payload, uint32_t carry)
{
    if (payload->held >= 0) {
        store(payload, (uint32_t)payload->held + carry);
    }
    for (; payload->ones > 0; payload->ones--) {
        store(payload, WORD_MASK + carry);
    }
}

/* Takes 16 bits, and above them a carry into the earlier words. A word is held back while a carry could change it. */
void msh_payload_put(msh_payload_ *payload, uint32_t word)
{
    if (word == WORD_MASK) {
        payload->ones++;
        return;
    }
    release(payload, word >> 16);
    payload->held = (int32_t)(word & WORD_MASK);
}

/* Takes the top word off the range's low end. */
MSH_INLINE uint32_t take_word(msh_payload_ *payload)
{
    const uint32_t low = payload->low;
    payload->low = low << (32 - KEPT_BITS) >> (16 - KEPT_BITS);
    return low >> KEPT_BITS;
}

MSH_APART int32_t widen_in_any_case(msh_payload_ *payload, int32_t span)
{
    for (; span < LEAST_RANGE; span += WORD_COST) {
        msh_payload_put(payload, take_word(payload));
    }
    return span;
}

/* Puts out words until the range, which is too narrow, is wide enough for the next sample. Returns its new span. */
int32_t msh_payload_widen(msh_payload_ *payload, int32_t span)
{
    const int is_usual = payload->next != payload->end && payload->ones == 0 && span + WORD_COST >= LEAST_RANGE;
    if (!is_usual || payload->low >> KEPT_BITS == WORD_MASK) {
        return widen_in_any_case(payload, span);
    }
    const uint32_t word = take_word(payload);
    const uint32_t held = (uint32_t)payload->held;
    payload->held = (int32_t)(word & WORD_MASK);
    write_word(payload, held + (word >> 16));
    return span + WORD_COST;
}

/* Returns the word that, followed by zeros, lies inside the range. */
uint32_t msh_payload_last_word(const msh_payload_ *payload)
{
    return (payload->low + KEPT_MASK) >> KEPT_BITS;
}

void msh_payload_close(msh_payload_ *payload)
{
    release(payload, 0);
    payload->held = -1;
    msh_pool_trim(payload);
}
