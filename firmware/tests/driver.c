/*
 * Runs the library on the jobs in one file, and writes the results to another.
 * tests/firmware.py makes the jobs. The same program runs on the host and,
 * through semihosting, on an emulated Cortex-M.
 *
 * Every area of memory has exactly the size that the library was told, so that
 * the address sanitizer sees any step outside it.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "msh.h"

enum { GREY, RGGB, GRBG, GBRG, BGGR, YUYV, CORE };

typedef struct {
    uint32_t width, height, layout, bits, subimages, in_sequence, frame, pool_bytes;
    uint32_t piece_bytes; /* to read at a time */
    uint32_t messages;    /* to read before stopping; 0 means never to stop */
    uint32_t input_bytes; /* of the lines, or the core's words, that follow */
} job;

static void require(int holds, const char *what)
{
    if (!holds) {
        (void)fprintf(stderr, "failed: %s\n", what);
        exit(EXIT_FAILURE);
    }
}

/* Fills the memory with junk, since the library must not count on zeros. */
static void *allocate(size_t size)
{
    void *memory = malloc(size > 0 ? size : 1);
    require(memory != NULL, "malloc");
    return memset(memory, 0xA5, size);
}

static size_t line_words(const job *task)
{
    if (task->layout == GREY) {
        return MSH_GREY_WORDS(task->width);
    }
    if (task->layout == YUYV) {
        return MSH_YUYV_WORDS(task->width);
    }
    return task->layout == CORE ? 0 : MSH_BAYER_WORDS(task->width);
}

static msh_status push_lines(msh_encoder *encoder, const job *task, const uint8_t *input)
{
    const size_t size = task->input_bytes / task->height;
    uint8_t *line = allocate(size);
    msh_status status = MSH_OK;
    for (size_t y = 0; y < task->height && status == MSH_OK; y++) {
        require(msh_stream_left(encoder) == MSH_WRONG_ORDER, "no stream before the last line");
        status = msh_push_line(encoder, memcpy(line, input + y * size, size));
    }
    require(msh_push_line(encoder, line) == MSH_WRONG_ORDER, "no line after the last, or after a failure");
    free(line);
    return status;
}

/* Each word has the core's subimage in its top byte, and out_last in the bit below. */
static msh_status push_words(msh_encoder *encoder, const job *task, const uint8_t *input)
{
    msh_status status = MSH_OK;
    for (size_t at = 0; at < task->input_bytes && status == MSH_OK; at += sizeof(uint32_t)) {
        uint32_t word = 0;
        memcpy(&word, input + at, sizeof word);
        status = msh_push_word(encoder, (unsigned)(word >> 24), word & 0x1FFFF, (word >> 23 & 1) != 0);
    }
    return status;
}

static void write_number(FILE *out, int32_t number)
{
    require(fwrite(&number, sizeof number, 1, out) == 1, "fwrite");
}

/* Reads some of the stream, or all of it, as a link that then breaks would. */
static void begin_again(msh_encoder *encoder, const job *task)
{
    const int32_t length = msh_stream_left(encoder);
    const size_t size = task->frame % 2 ? task->piece_bytes : (size_t)length;
    uint8_t *lost = allocate(size);
    require(msh_read(encoder, lost, size) > 0, "a read before rewinding");
    require(msh_rewind(encoder) == MSH_OK && msh_stream_left(encoder) == length, "msh_rewind");
    free(lost);
}

/* Writes each message after its length, and then a length of 0. */
static void read_messages(msh_encoder *encoder, const job *task, FILE *out)
{
    uint8_t *piece = allocate(task->piece_bytes);
    for (uint32_t message = 1; msh_stream_left(encoder) > 0; message++) {
        const int32_t after = msh_stream_left(encoder) - msh_message_left(encoder);
        write_number(out, msh_message_left(encoder));
        while (msh_stream_left(encoder) > after) {
            const uint32_t left = (uint32_t)msh_message_left(encoder);
            const size_t size = left < task->piece_bytes ? left : task->piece_bytes;
            require(msh_read(encoder, piece, size) == (int32_t)size, "a whole piece");
            require(fwrite(piece, 1, size, out) == size, "fwrite");
        }
        require(message != task->messages || msh_stop(encoder) == MSH_OK, "msh_stop");
    }
    require(msh_read(encoder, piece, task->piece_bytes) == 0 && msh_message_left(encoder) == 0, "nothing at the end");
    write_number(out, 0);
    free(piece);
}

static void run(const job *task, const uint8_t *input, FILE *out)
{
    const msh_layout *layouts[] = {&msh_grey, &msh_rggb, &msh_grbg, &msh_gbrg, &msh_bggr, &msh_yuyv, &msh_core};
    const msh_quality *qualities[] = {&msh_2_bits, &msh_3_bits, &msh_4_bits};
    const msh_settings settings = {
        .width = (uint16_t)task->width,
        .height = (uint16_t)task->height,
        .layout = layouts[task->layout],
        .quality = qualities[task->bits - 2],
        .subimages = (uint8_t)task->subimages,
        .in_sequence = (uint8_t)task->in_sequence,
        .frame = task->frame,
    };
    const msh_memory memory = {allocate(line_words(task) * sizeof(uint32_t)), line_words(task),
                               allocate(task->pool_bytes), task->pool_bytes};
    msh_encoder *encoder = allocate(sizeof *encoder);

    msh_status status = msh_begin(encoder, &settings, &memory);
    if (status == MSH_OK) {
        status = task->layout == CORE ? push_words(encoder, task, input) : push_lines(encoder, task, input);
    }
    write_number(out, status == MSH_OK ? msh_subimages(encoder) : status);
    if (status == MSH_OK) {
        if (task->width % 2) {
            begin_again(encoder, task);
        }
        read_messages(encoder, task, out);
    }
    free(encoder);
    free(memory.pool);
    free(memory.lines);
}

static void try_misuse(void)
{
    static msh_encoder encoder;
    static uint32_t lines[MSH_GREY_WORDS(10)];
    static uint8_t bytes[200];
    const msh_settings good = {.width = 10, .height = 1, .layout = &msh_grey, .quality = &msh_3_bits};
    const msh_memory memory = {lines, MSH_GREY_WORDS(10), bytes, sizeof bytes};
    const msh_memory too_little = {lines, MSH_GREY_WORDS(10) - 1, bytes, sizeof bytes};
    const msh_memory no_pool = {lines, MSH_GREY_WORDS(10), NULL, sizeof bytes};
    msh_settings bad[] = {good, good, good, good, good};
    bad[0].width = 0;
    bad[1].height = 0;
    bad[2].layout = NULL;
    bad[3].quality = NULL;
    bad[4].subimages = 10;

    require(msh_push_line(&encoder, bytes) == MSH_WRONG_ORDER, "a line before msh_begin");
    require(msh_read(&encoder, bytes, 1) == MSH_WRONG_ORDER && msh_stop(&encoder) == MSH_WRONG_ORDER, "an early read");
    require(msh_rewind(&encoder) == MSH_WRONG_ORDER && msh_rewind(NULL) == MSH_BAD_ARGUMENT, "an early rewind");
    require(msh_begin(NULL, &good, &memory) == MSH_BAD_ARGUMENT && msh_read(NULL, bytes, 1) == MSH_BAD_ARGUMENT,
            "NULL");
    require(msh_begin(&encoder, &good, &no_pool) == MSH_BAD_ARGUMENT, "no pool");
    require(msh_begin(&encoder, &good, &too_little) == MSH_TOO_LITTLE_MEMORY, "too little memory");
    for (size_t index = 0; index < sizeof bad / sizeof *bad; index++) {
        require(msh_begin(&encoder, &good, &memory) == MSH_OK, "good settings");
        require(msh_push_line(&encoder, NULL) == MSH_BAD_ARGUMENT, "no line");
        require(msh_push_word(&encoder, 0, 0, 0) == MSH_WRONG_ORDER, "a word among lines");
        require(msh_push_word(&encoder, MSH_SUBIMAGES, 0, 0) == MSH_BAD_ARGUMENT, "a tenth subimage");
        require(msh_begin(&encoder, &bad[index], &memory) == MSH_BAD_ARGUMENT, "bad settings");
        require(msh_push_line(&encoder, bytes) == MSH_WRONG_ORDER, "a line after bad settings");
    }
}

int main(void)
{
    FILE *jobs = fopen("jobs.bin", "rb");
    FILE *out = fopen("results.bin", "wb");
    require(jobs != NULL && out != NULL, "fopen");
    try_misuse();
    for (job task; fread(&task, sizeof task, 1, jobs) == 1;) {
        uint8_t *input = allocate(task.input_bytes);
        require(fread(input, 1, task.input_bytes, jobs) == task.input_bytes, "fread");
        run(&task, input, out);
        free(input);
    }
    return fclose(out) == 0 && fclose(jobs) == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
