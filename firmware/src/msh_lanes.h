/*
 * Arithmetic on four bytes at once. A word's *lanes* are four neighbouring
 * cells, in the order of its bytes in memory.
 */
#ifndef MSH_LANES_H
#define MSH_LANES_H

#include <stdint.h>

#if defined(__GNUC__)
#define MSH_INLINE static inline __attribute__((always_inline, unused))
#define MSH_APART static __attribute__((noinline)) /* so that its callers keep their registers */
#else
#define MSH_INLINE static inline
#define MSH_APART static
#endif

#define LANES 4
#define EVERY_LANE(byte) (UINT32_C(0x01010101) * (uint32_t)(byte))
#define HIGH_BITS EVERY_LANE(0x80)

/* Compilers work this out before the program runs. */
MSH_INLINE int is_little_endian(void)
{
    const uint32_t one = 1;
    return *(const uint8_t *)&one;
}

/* Gives each lane the value of the cell to its left. */
MSH_INLINE uint32_t lanes_from_left(uint32_t previous, uint32_t word)
{
    return is_little_endian() ? word << 8 | previous >> 24 : word >> 8 | previous << 24;
}

MSH_INLINE uint32_t lanes_from_right(uint32_t word, uint32_t next)
{
    return is_little_endian() ? word >> 8 | next << 24 : word << 8 | next >> 24;
}

/* Adds mod 256. The lanes of `b` are at most 128. A Cortex-M4 or M7 has an instruction for it. */
MSH_INLINE uint32_t lanes_add(uint32_t a, uint32_t b)
{
#if defined(__ARM_FEATURE_SIMD32) && defined(__GNUC__)
    uint32_t sum;
    __asm__("uadd8 %0, %1, %2" : "=r"(sum) : "r"(a), "r"(b) : "cc");
    return sum;
#else
    return ((a & ~HIGH_BITS) + b) ^ (a & HIGH_BITS);
#endif
}

#endif
