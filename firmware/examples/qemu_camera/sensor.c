/* A made-up sensor. It sees a still scene of hills and a brick wall, through noise, and a ball rolls past. */
#include "board.h"

static int32_t hashed(int32_t a, int32_t b)
{
    uint32_t mixed = (uint32_t)a * 0x9E3779B1U + (uint32_t)b * 0x85EBCA77U;
    mixed = (mixed ^ mixed >> 15) * 0x2C1B3C6DU;
    return (int32_t)((mixed ^ mixed >> 13) >> 24);
}

/* Returns 0 to 255, varying smoothly over squares of `size` pixels. */
static int32_t texture(int32_t x, int32_t y, int32_t size)
{
    const int32_t column = x / size;
    const int32_t row = y / size;
    const int32_t above = hashed(column, row) * (size - x % size) + hashed(column + 1, row) * (x % size);
    const int32_t below = hashed(column, row + 1) * (size - x % size) + hashed(column + 1, row + 1) * (x % size);
    return (above * (size - y % size) + below * (y % size)) / (size * size);
}

static int32_t scene(int32_t x, int32_t y)
{
    if (x > 200 && y > 70 && y < 190) {
        const int32_t along = x + y / 10 % 2 * 12;
        return y % 10 == 0 || along % 24 == 0 ? 170 : 90 + hashed(along / 24, y / 10) / 8 + texture(x, y, 3) / 16;
    }
    if (y < 80 + texture(x, 0, 64) / 5) {
        return 215 - y / 3 + texture(x, 3 * y, 40) / 8;
    }
    return 40 + y / 5 + texture(x, 2 * y, 24) / 5 + texture(x, y, 4) / 10;
}

void sensor_read_line(uint32_t frame, int32_t y, uint8_t *line)
{
    const int32_t time = (int32_t)(frame % 32);
    for (int32_t x = 0; x < SENSOR_WIDTH; x++) {
        const int32_t across = x - 10 * time;
        const int32_t down = y - 205;
        const int32_t value = across * across + down * down < 18 * 18 ? 200 - across - 2 * down : scene(x, y);
        const int32_t noise = hashed(x + SENSOR_WIDTH * time, y + SENSOR_HEIGHT) / 52 - 2;
        line[x] = (uint8_t)(value + noise);
    }
}
