/*
 * What the library's files share. docs/format.md specifies the coder, and
 * defines the words used here. A line passes through the files in this order:
 *
 *     msh_layouts.c   splits it into rows of planes
 *     msh_plane.c     quantises a row, and codes the subimages that are ready
 *     msh_3_bits.c    predicts them; it and its siblings are generated
 *     msh_row.h       finds ranks and contexts, and narrows the range
 *     msh_payload.c   turns the range into bytes
 *     msh_pool.c      stores those
 *     msh_stream.c    reads them out in the container
 */
#ifndef MSH_PRIVATE_H
#define MSH_PRIVATE_H

#include "msh.h"
#include "msh_lanes.h"

#define EARLY_SUBIMAGES 3 /* those of a cell's first row, which are coded a row ahead */
#define NEXT_ROW 9        /* where a group keeps the early subimages of the row of cells below */
#define SLOTS 12
#define GROUP_WIDTH 12 /* samples */
#define END_OF_ROW 64  /* a residual of the highest rank, so that lower ranks need no test for the end */
#define CONTEXTS 128
#define CLASSES 48

/* A span is the width of the arithmetic code's range, as an exponent and 12 bits of fraction. */
#define FRACTION_BITS 12
#define ONE_BIT ((int32_t)1 << FRACTION_BITS)
#define WHOLE_RANGE (19 * ONE_BIT - 1)
#define LEAST_RANGE (3 * ONE_BIT)

/* The stages are unlikely numbers, so that an encoder that was never begun is probably refused. */
enum { STAGE_FAILED = 0, STAGE_CODING = 0x6D, STAGE_READING = 0x72 };

/* Four neighbouring cells, with a lane of each word for each. A plane has a row of groups, and a spare at each end. */
typedef struct msh_group {
    uint32_t levels[SLOTS]; /* by the row and then the column in the cell */
} msh_group;

/* Sets a byte of `residuals` for each sample of a subimage, in one group or more. */
typedef void msh_predictor(const msh_group *group, const msh_group *end, uint32_t *residuals);

/* A row of one subimage. Both arrays have a byte for each cell, and room on either side. */
typedef struct {
    const uint8_t *residuals, *end; /* at the end is END_OF_ROW */
    uint8_t *activities;
} msh_row;

/* Codes the row, and adds each sample's heat to the activities of its cell and of those on both sides. */
typedef void msh_row_coder(msh_payload_ *payload, unsigned subimage, const msh_row *row);

struct msh_quality {
    uint8_t bits;
    uint8_t table;
    uint8_t shifts[MSH_SUBIMAGES]; /* in the order of a group's levels */
    const uint8_t *levels;         /* of each shifted grey value */
    msh_predictor *predict[MSH_SUBIMAGES];
    msh_row_coder *code_row;
};

struct msh_layout {
    uint8_t code;        /* in the header */
    uint8_t margin_unit; /* pixels */
    uint8_t planes;
    uint8_t is_halved[4]; /* whether each plane has a sample for every second pixel only */
    uint8_t needs_chroma; /* whether a line of chroma must wait for the next */
    /* Takes a line of the picture, or NULL for one of the margin. */
    void (*push)(msh_encoder *encoder, const uint8_t *line);
};

/* msh_encoder.c */
uint32_t msh_third(uint32_t number);

/* msh_plane.c */
size_t msh_plane_words(uint32_t width);
void msh_plane_begin(msh_plane_ *plane, uint32_t *words, uint32_t width, unsigned margin, unsigned bits);
void msh_plane_push(msh_encoder *encoder, msh_plane_ *plane, const uint8_t *pixels);
void msh_plane_push_alternate(msh_encoder *encoder, msh_plane_ *plane, const uint8_t *pixels);
void msh_plane_finish(msh_encoder *encoder, msh_plane_ *plane);

/* msh_payload.c */
int32_t msh_payload_widen(msh_payload_ *payload, int32_t span);
void msh_payload_put(msh_payload_ *payload, uint32_t word);
void msh_payload_close(msh_payload_ *payload);
uint32_t msh_payload_last_word(const msh_payload_ *payload);

/* msh_pool.c */
#define LINK_BYTES 2 /* at the start of each block: the number of the next */
void msh_pool_begin(msh_encoder *encoder, uint8_t *bytes, size_t size);
int msh_pool_extend(msh_payload_ *payload);
void msh_pool_trim(msh_payload_ *payload);
const uint8_t *msh_pool_take(const msh_pool_ *pool, uint16_t *block, uint16_t *at, uint32_t *count);

/* msh_stream.c */
uint32_t msh_container_bytes(const msh_encoder *encoder);
void msh_stream_begin(msh_encoder *encoder);

/* msh_checksums.c */
uint32_t msh_crc32(uint32_t checksum, const uint8_t *bytes, uint32_t count);
uint16_t msh_crc16(const uint8_t *bytes, uint32_t count);

/* msh_tables.c */
extern const uint32_t msh_crc32_table[256];
extern const uint8_t msh_leading_zeros[256]; /* of a byte */

#endif
