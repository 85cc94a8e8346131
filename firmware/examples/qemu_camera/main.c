/* A whole camera: it codes each frame as the lines come, and writes the streams to the serial port one after another.
 */
#include "board.h"
#include "msh.h"

#define FRAMES 18
#define FRAME_BUDGET 12288 /* bytes. A busier frame loses its last subimages */

static msh_encoder encoder;
static uint32_t lines[MSH_GREY_WORDS(SENSOR_WIDTH)];
static uint8_t pool[FRAME_BUDGET];

static msh_status capture(uint32_t frame)
{
    const msh_memory memory = {lines, sizeof lines / sizeof *lines, pool, sizeof pool};
    const msh_settings settings = {
        .width = SENSOR_WIDTH,
        .height = SENSOR_HEIGHT,
        .layout = &msh_grey,
        .quality = &msh_3_bits,
        .in_sequence = 1,
        .frame = frame,
    };
    uint8_t line[SENSOR_WIDTH];
    msh_status status = msh_begin(&encoder, &settings, &memory);
    for (int32_t y = 0; y < SENSOR_HEIGHT && status == MSH_OK; y++) {
        sensor_read_line(frame, y, line);
        status = msh_push_line(&encoder, line);
    }
    return status;
}

static void transmit(void)
{
    uint8_t packet[64];
    for (int32_t count = 0; (count = msh_read(&encoder, packet, sizeof packet)) > 0;) {
        serial_write(packet, (size_t)count);
    }
}

int main(void)
{
    for (uint32_t frame = 0; frame < FRAMES; frame++) {
        if (capture(frame) == MSH_OK) {
            transmit();
        }
    }
    return 0;
}
