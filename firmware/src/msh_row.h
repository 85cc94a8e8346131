/*
 * Coding a row of one subimage, where most of the time goes. Each quality's
 * file compiles its own copy, in which the model is constant.
 */
#ifndef MSH_ROW_H
#define MSH_ROW_H

#include <string.h>

#include "msh_private.h"

/*
 * A prediction may lie a little outside the levels. It is subtracted from this
 * many ticks, so that the result neither borrows from the next lane nor carries.
 */
#define CEILING 192
#define MOST_HEAT 7

/* What is looked up by a context. Rank 0 has its cost here, since that saves most samples the way through a class. */
typedef struct {
    uint8_t classes[CONTEXTS];
    uint16_t first_costs[CONTEXTS];
} context_table;

typedef struct {
    unsigned rank_shift; /* of a symbol */
    unsigned rank_count;
    const uint8_t *symbols;        /* by residual; each has the rank, above twice the tilt */
    const uint8_t *grades;         /* by activity; each is the offset in bytes of its first entry in `first_costs` */
    const context_table *contexts; /* by subimage */
    const uint16_t *costs;         /* by class and then rank */
} row_model;

MSH_INLINE uint32_t own_cell(const msh_group *group, unsigned slot)
{
    return group->levels[slot];
}

MSH_INLINE uint32_t left_cell(const msh_group *group, unsigned slot)
{
    return lanes_from_left(group[-1].levels[slot], group->levels[slot]);
}

MSH_INLINE uint32_t right_cell(const msh_group *group, unsigned slot)
{
    return lanes_from_right(group->levels[slot], group[1].levels[slot]);
}

/* Returns how far four samples are from their predictions, in ticks, plus CEILING, mod 256. */
MSH_INLINE uint32_t residuals_of(uint32_t ticks, int bias, uint32_t weighted_taps)
{
    return lanes_add(EVERY_LANE(CEILING - bias) - weighted_taps, ticks);
}

/* Returns the fraction, under a leading one, shifted up by the exponent. */
MSH_INLINE uint32_t width_of(int32_t span)
{
    const uint32_t exponent = (uint32_t)span >> FRACTION_BITS;
    return ((uint32_t)span - ((exponent - 1) << FRACTION_BITS)) << exponent;
}

MSH_INLINE int32_t leading_zeros(uint32_t word)
{
#if defined(__ARM_FEATURE_CLZ) && defined(__GNUC__)
    return __builtin_clz(word);
#else
    if (word >> 16 == 0) {
        return word >> 8 == 0 ? 24 + msh_leading_zeros[word] : 16 + msh_leading_zeros[word >> 8];
    }
    return word >> 24 == 0 ? 8 + msh_leading_zeros[word >> 16] : msh_leading_zeros[word >> 24];
#endif
}

/* Rounds a width, which is not 0, down to a span. */
MSH_INLINE int32_t span_of(uint32_t width)
{
    const int32_t zeros = leading_zeros(width);
    return (int32_t)(width << zeros >> (31 - FRACTION_BITS)) + (18 - zeros) * ONE_BIT;
}

/* Narrows the range for a rank above 0, and returns the new span. */
MSH_INLINE int32_t narrow(msh_payload_ *payload, int32_t span, int32_t cost_below, int32_t cost)
{
    const uint32_t below = width_of(span - cost_below);
    payload->low += below;
    return span_of(width_of(span - cost) - below);
}

/* No activity exceeds a byte, so where a word may start at any address, one addition serves all three. */
MSH_INLINE void add_heat(uint8_t *activity, unsigned heat)
{
#if defined(__ARM_FEATURE_UNALIGNED) && !defined(__ARM_BIG_ENDIAN)
    uint32_t four;
    memcpy(&four, activity - 1, sizeof four);
    four += heat * UINT32_C(0x010101);
    memcpy(activity - 1, &four, sizeof four);
#else
    activity[-1] = (uint8_t)(activity[-1] + heat);
    activity[0] = (uint8_t)(activity[0] + heat);
    activity[1] = (uint8_t)(activity[1] + heat);
#endif
}

/*
 * Four samples in five have rank 0, which leaves the range's low end where it
 * is. So the words that fall due during a run of those can wait for its end.
 */
MSH_INLINE void code_row_with(row_model model, msh_payload_ *payload, unsigned subimage, const msh_row *row)
{
    const context_table *table = &model.contexts[subimage];
    const uint8_t *first_costs = (const uint8_t *)table->first_costs;
    const unsigned least_miss = 1U << model.rank_shift;
    const uint8_t *residual = row->residuals;
    uint8_t *activity = row->activities;
    int32_t span = payload->span;
    for (;;) {
        unsigned symbol = model.symbols[*residual];
        if (symbol < least_miss) {
            do {
                const void *cost = first_costs + (model.grades[*activity++] + symbol); /* both offsets are even */
                span -= *(const uint16_t *)cost;
                symbol = model.symbols[*++residual];
            } while (symbol < least_miss);
        }
        if (span < LEAST_RANGE) {
            span = msh_payload_widen(payload, span);
        }
        const unsigned rank = symbol >> model.rank_shift;
        unsigned heat = rank;
        if (rank >= MOST_HEAT) {
            if (residual == row->end) {
                break;
            }
            heat = MOST_HEAT;
        }
        const unsigned class_number = table->classes[(model.grades[*activity] + symbol % least_miss) / 2];
        const uint16_t *costs = model.costs + (size_t)class_number * model.rank_count + rank;
        span = narrow(payload, span, costs[-1], costs[0]);
        add_heat(activity++, heat);
        residual++;
    }
    payload->span = span;
}

#endif
