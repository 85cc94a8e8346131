/* What the camera needs of its board. On a real one, these two files are the ones to replace: board.c and sensor.c. */
#ifndef BOARD_H
#define BOARD_H

#include <stddef.h>
#include <stdint.h>

#define SENSOR_WIDTH 320
#define SENSOR_HEIGHT 240

/* Reads one line of grey values. */
void sensor_read_line(uint32_t frame, int32_t y, uint8_t *line);

void serial_write(const uint8_t *bytes, size_t count);

/* The board calls this once it has started. */
int main(void);

#endif
