/*
 * A Microshift encoder for microcontrollers. It makes .msh streams with the
 * `micro` coder, in one pass over the sensor's lines.
 *
 *     msh_begin(&encoder, &settings, &memory);
 *     for each line:
 *         msh_push_line(&encoder, line);
 *     while ((count = msh_read(&encoder, packet, sizeof packet)) > 0):
 *         send(packet, count);
 *
 * The library has no heap, no floating point and no writable globals. Encoders
 * share nothing, so several can run at once.
 */
#ifndef MSH_H
#define MSH_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define MSH_SUBIMAGES 9

/* Every function returns one of these if it fails. All but MSH_OK are negative. */
typedef enum {
    MSH_OK = 0,
    MSH_BAD_ARGUMENT = -1,      /* a null pointer, a side of 0, or more than nine subimages */
    MSH_TOO_LITTLE_MEMORY = -2, /* `lines` is smaller than the layout and the width need */
    MSH_POOL_TOO_SMALL = -3,    /* not even the first subimage fits; the frame is lost */
    MSH_WRONG_ORDER = -4        /* no frame was begun, a line too many, or a read before the last line */
} msh_status;

/*
 * Settings are objects and not numbers, so that the linker can leave out the
 * code and the tables of those that a program never names.
 */
typedef struct msh_layout msh_layout;
typedef struct msh_quality msh_quality;

extern const msh_layout msh_grey;                               /* a byte for each pixel */
extern const msh_layout msh_rggb, msh_grbg, msh_gbrg, msh_bggr; /* Bayer mosaics, likewise */
extern const msh_layout msh_yuyv; /* Y Cb Y Cr for each two pixels, in full range; it is coded as 4:2:0 */
extern const msh_layout msh_core; /* no lines: the words of the Verilog core, through msh_push_word */

extern const msh_quality msh_2_bits, msh_3_bits, msh_4_bits; /* M, the bits kept of each pixel; 3 is usual */

typedef struct {
    uint16_t width, height; /* in pixels */
    const msh_layout *layout;
    const msh_quality *quality;
    uint8_t subimages;   /* code only the first so many; 0 means all nine */
    uint8_t in_sequence; /* if not 0, the shift pattern moves by `frame`, so that the receiver can pool frames */
    uint32_t frame;      /* count it up by one for each frame */
} msh_settings;

/* The words that `lines` needs, for pictures up to `width` pixels wide. */
#define MSH_GREY_WORDS(width) MSH_PLANE_WORDS_((width) + 2)
#define MSH_BAYER_WORDS(width) (4 * MSH_PLANE_WORDS_(((width) + 5) / 2))
#define MSH_YUYV_WORDS(width)                                                                                          \
    (MSH_PLANE_WORDS_((width) + 4) + 2 * MSH_PLANE_WORDS_(((width) + 5) / 2) + ((size_t)(width) + 3) / 4)
#define MSH_PLANE_WORDS_(width) (17 * (((size_t)(width) + 11) / 12) + 34)

/* Both areas belong to the encoder for as long as the stream is read. Neither needs to be cleared. */
typedef struct {
    uint32_t *lines;
    size_t line_words;
    uint8_t *pool;     /* holds the coded subimages. When it fills, the last of them is dropped */
    size_t pool_bytes; /* the stream is never longer than this */
} msh_memory;

/* The types from here to msh_encoder are private. They are shown so that an encoder can be static. */

typedef struct {
    struct msh_group *groups;
    uint32_t *cell_rows; /* five, with a byte for each cell */
    uint32_t width;      /* in samples, with the margin */
    uint16_t group_count;
    uint16_t columns[3]; /* the samples of a row that fall on each column of the pattern */
    uint8_t margin;
    uint8_t row;      /* of the pattern, for the next line */
    uint8_t is_begun; /* whether a line has come */
} msh_plane_;

typedef struct {
    uint32_t low; /* the arithmetic code's range */
    int32_t span;
    int32_t held;        /* the last word that a carry could stop in, or -1 before the first */
    uint32_t ones;       /* words of 0xFFFF that follow it */
    uint32_t length;     /* of its blocks, and once it is closed, of its bytes */
    uint8_t *next, *end; /* the room in its last block */
    uint16_t first_block, last_block;
    struct msh_encoder *encoder;
} msh_payload_;

typedef struct {
    uint8_t *bytes;
    uint32_t size;
    uint16_t fresh_block, free_block;
    uint8_t block_bits;
} msh_pool_;

typedef struct {
    uint8_t framing[40]; /* the container's bytes that come next */
    uint8_t framing_at, framing_end;
    uint8_t segments_begun, has_ended;
    uint8_t is_in_segment; /* its checksum is yet to be made */
    uint16_t block, block_at;
    uint32_t payload_left;
    uint32_t checksum;
} msh_reader_;

typedef struct msh_encoder {
    msh_settings settings;
    uint8_t stage;
    uint8_t kept; /* subimages that have not been dropped */
    uint8_t margin_top, margin_left;
    uint32_t line; /* lines so far, with the margin's */
    uint8_t *chroma;
    msh_plane_ planes[4];
    msh_payload_ payloads[MSH_SUBIMAGES];
    msh_pool_ pool;
    msh_reader_ reader;
} msh_encoder;

/* Begins a frame, and abandons any earlier one. The settings are copied. */
msh_status msh_begin(msh_encoder *encoder, const msh_settings *settings, const msh_memory *memory);

/* Takes the next line, which need not outlive the call. After the last, the stream can be read. */
msh_status msh_push_line(msh_encoder *encoder, const uint8_t *line);

/*
 * Takes an output of the Verilog core, under the layout msh_core. `word` is
 * out_data, with out_carry as its bit 16. After the last word of subimage 8,
 * the stream can be read.
 */
msh_status msh_push_word(msh_encoder *encoder, unsigned subimage, uint32_t word, int is_last);

/* Copies up to `capacity` more bytes of the stream to `out`. Returns how many, which is 0 at its end. */
int32_t msh_read(msh_encoder *encoder, uint8_t *out, size_t capacity);

/* Returns how many bytes of the stream are yet to be read. */
int32_t msh_stream_left(const msh_encoder *encoder);

/*
 * Returns how many bytes are yet to be read of the present message: the header
 * with the first subimage, a later subimage, or the record that ends a stream
 * of fewer than nine.
 */
int32_t msh_message_left(const msh_encoder *encoder);

/* Ends the stream after the subimage that is being read, or was read last. What is left to read keeps it valid. */
msh_status msh_stop(msh_encoder *encoder);

/*
 * Goes back to the stream's first byte, so that the frame can be sent again.
 * After msh_stop, it has only the subimages that were left then.
 */
msh_status msh_rewind(msh_encoder *encoder);

/* Returns how many subimages the stream has. */
int32_t msh_subimages(const msh_encoder *encoder);

#ifdef __cplusplus
}
#endif

#endif
