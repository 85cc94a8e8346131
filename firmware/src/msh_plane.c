/*
 * One plane's four lines of levels, and the order in which they are coded.
 *
 * When the first line of a row of cells arrives, its three subimages are coded,
 * and then the other six of the row above, which can now look down at them.
 */
#include <string.h>

#include "msh_private.h"

#define FILLER 128 /* the grey value of the margin */

/* The rows of a byte for each cell. The first three have the activity that subimages 0 to t make, in the row above. */
enum { ACTIVITIES = EARLY_SUBIMAGES, RESIDUALS, CELL_ROWS };

/* The pattern runs from right to left in its second row. */
static const uint8_t column_of_subimage[MSH_SUBIMAGES] = {0, 1, 2, 2, 1, 0, 0, 1, 2};

/* For each column of the pattern, the level of every grey value (Eq. 5). */
typedef struct {
    const uint8_t *left, *middle, *right;
} line_levels;

static uint32_t groups_for(uint32_t cells)
{
    return (cells + LANES - 1) / LANES;
}

static msh_group *end_of(const msh_plane_ *plane)
{
    return plane->groups + plane->group_count;
}

/* Each row has a spare word at either end. */
MSH_INLINE uint32_t *cell_row(const msh_plane_ *plane, unsigned index)
{
    return plane->cell_rows + (size_t)index * (plane->group_count + 2U) + 1;
}

/* This is MSH_PLANE_WORDS_, without its division. */
size_t msh_plane_words(uint32_t width)
{
    return (size_t)(SLOTS + CELL_ROWS) * (groups_for(msh_third(width + 2)) + 2);
}

void msh_plane_begin(msh_plane_ *plane, uint32_t *words, uint32_t width, unsigned margin, unsigned bits)
{
    memset(words, 0, msh_plane_words(width) * sizeof *words);
    plane->groups = (msh_group *)words + 1;
    plane->group_count = (uint16_t)groups_for(msh_third(width + 2));
    plane->width = width;
    plane->margin = (uint8_t)margin;
    for (unsigned column = 0; column < 3; column++) {
        plane->columns[column] = (uint16_t)msh_third(width + 2 - column);
        for (msh_group *group = plane->groups; group <= end_of(plane); group++) {
            group->levels[column] = EVERY_LANE(1U << (bits - 1)); /* above the plane lies the middle level */
        }
    }
    plane->cell_rows = (uint32_t *)(end_of(plane) + 1);
}

MSH_INLINE void quantise_cell(line_levels levels, uint8_t *lane, const uint8_t *pixels, size_t step)
{
    lane[0] = levels.left[pixels[0]];
    lane[LANES] = levels.middle[pixels[step]];
    lane[LANES + LANES] = levels.right[pixels[2 * step]];
}

/* Quantises twelve samples, which lie `step` bytes apart, into three words of a group. */
MSH_INLINE void quantise_group(line_levels levels, uint8_t *lanes, const uint8_t *pixels, size_t step)
{
    quantise_cell(levels, lanes, pixels, step);
    quantise_cell(levels, lanes + 1, pixels + 3 * step, step);
    quantise_cell(levels, lanes + 2, pixels + 6 * step, step);
    quantise_cell(levels, lanes + 3, pixels + 9 * step, step);
}

/* Quantises the group from sample `start`, which has margin in it or the plane's end. Each subimage then repeats. */
static void quantise_edge(const line_levels *levels, const msh_plane_ *plane, uint8_t *lanes, uint32_t start,
                          const uint8_t *pixels, size_t step)
{
    uint8_t values[GROUP_WIDTH] = {FILLER, FILLER, FILLER, FILLER, FILLER, FILLER,
                                   FILLER, FILLER, FILLER, FILLER, FILLER, FILLER};
    if (pixels != NULL) {
        const int32_t first = (int32_t)start - plane->margin;
        const int32_t count = (int32_t)plane->width - plane->margin;
        const int32_t end = first + GROUP_WIDTH;
        int32_t x = first > 0 ? first : 0;
        for (const int32_t inside = count < end ? count : end; x < inside; x++) {
            values[x - first] = pixels[(size_t)x * step];
        }
        for (x = x > 3 ? x : 3; x < count + 3 && x < end; x++) {
            values[x - first] = pixels[(size_t)(x - 3) * step];
        }
    }
    quantise_group(*levels, lanes, values, 1);
}

MSH_INLINE void quantise_line(const msh_quality *quality, const msh_plane_ *plane, const uint8_t *pixels, size_t step)
{
    const uint8_t *shifts = quality->shifts + (size_t)3 * plane->row;
    const line_levels levels = {quality->levels + shifts[0], quality->levels + shifts[1], quality->levels + shifts[2]};
    const unsigned slot = plane->row == 0 ? NEXT_ROW : 3U * plane->row;
    const uint32_t whole_groups = pixels != NULL ? plane->columns[2] / LANES : 0;
    uint32_t index = plane->margin > 0;

    if (index > 0) {
        quantise_edge(&levels, plane, (uint8_t *)&plane->groups->levels[slot], 0, pixels, step);
    }
    if (index < whole_groups) {
        const uint8_t *inside = pixels + (index * GROUP_WIDTH - plane->margin) * step;
        const uint8_t *end = (uint8_t *)&plane->groups[whole_groups].levels[slot];
        uint8_t *lanes = (uint8_t *)&plane->groups[index].levels[slot];
        for (;; inside += GROUP_WIDTH * step) {
            quantise_group(levels, lanes, inside, step);
            lanes += sizeof(msh_group);
            if (lanes == end) {
                break;
            }
        }
        index = whole_groups;
    }
    for (; index * GROUP_WIDTH < plane->width + 3; index++) {
        quantise_edge(&levels, plane, (uint8_t *)&plane->groups[index].levels[slot], index * GROUP_WIDTH, pixels, step);
    }
}

/* Left of the plane lies the level that its nearest sample of subimage 0 above has. */
static void fill_left_edge(const msh_plane_ *plane)
{
    msh_group *first = plane->groups;
    const uint32_t level = EVERY_LANE(*(const uint8_t *)first->levels);
    for (unsigned slot = 0; slot < SLOTS; slot++) {
        first[-1].levels[slot] = level;
    }
    for (uint32_t column = plane->width; column < 3; column++) { /* a subimage with no sample repeats that too */
        for (uint32_t slot = column; slot < SLOTS; slot += 3) {
            first->levels[slot] = level;
        }
    }
}

/* Codes a row of a subimage, if it is still wanted. */
MSH_APART void code_subimage(msh_encoder *encoder, const msh_plane_ *plane, unsigned subimage)
{
    const msh_quality *quality = encoder->settings.quality;
    const uint32_t samples = plane->columns[column_of_subimage[subimage]];
    if (subimage < encoder->kept && samples > 0) {
        uint32_t *residuals = cell_row(plane, RESIDUALS);
        const msh_row row = {(uint8_t *)residuals, (uint8_t *)residuals + samples,
                             (uint8_t *)cell_row(plane, ACTIVITIES)};
        quality->predict[subimage](plane->groups, plane->groups + groups_for(samples), residuals);
        ((uint8_t *)residuals)[samples] = END_OF_ROW;
        quality->code_row(&encoder->payloads[subimage], subimage, &row);
    }
}

/* Sets the activities to those that the early subimages up to `subimage` made, in the row that was coded last. */
static void recall_activities(const msh_plane_ *plane, unsigned subimage)
{
    const uint32_t *earlier = cell_row(plane, subimage);
    uint32_t *activities = cell_row(plane, ACTIVITIES);
    const uint32_t *end = activities + plane->group_count;
    activities[-1] = activities[end - activities] = 0;
    do {
        *activities++ = *earlier++;
    } while (activities != end);
}

/* Takes the row above out of the activities, keeps the rest in its place, and adds in the next subimage's. */
MSH_INLINE void exchange_activities(const msh_plane_ *plane, unsigned subimage)
{
    uint32_t *above = cell_row(plane, subimage);
    const uint32_t *next = cell_row(plane, subimage + 1);
    uint32_t *activities = cell_row(plane, ACTIVITIES);
    const uint32_t *end = activities + plane->group_count;
    do {
        const uint32_t own = *activities - *above;
        *above++ = own;
        *activities = subimage + 1 < EARLY_SUBIMAGES ? own + *next++ : *activities;
    } while (++activities != end);
}

/* Codes the early subimages of the next row of cells. The activities are left with those of both rows. */
static void code_early_subimages(msh_encoder *encoder, const msh_plane_ *plane)
{
    recall_activities(plane, 0);
    code_subimage(encoder, plane, 0);
    exchange_activities(plane, 0);
    code_subimage(encoder, plane, 1);
    exchange_activities(plane, 1);
    code_subimage(encoder, plane, 2);
    exchange_activities(plane, 2);
}

static void code_late_subimages(msh_encoder *encoder, const msh_plane_ *plane, unsigned until)
{
    for (unsigned subimage = EARLY_SUBIMAGES; subimage < until; subimage++) {
        code_subimage(encoder, plane, subimage);
    }
}

/* The next row of cells becomes the present one. */
static void move_to_next_row(const msh_plane_ *plane)
{
    const msh_group *end = end_of(plane) + 1;
    msh_group *group = plane->groups;
    do {
        group->levels[0] = group->levels[NEXT_ROW];
        group->levels[1] = group->levels[NEXT_ROW + 1];
        group->levels[2] = group->levels[NEXT_ROW + 2];
    } while (++group != end);
}

static void code_ready_rows(msh_encoder *encoder, msh_plane_ *plane)
{
    if (plane->row == 0 && plane->width > 0) {
        fill_left_edge(plane);
        code_early_subimages(encoder, plane);
        code_late_subimages(encoder, plane, plane->is_begun ? MSH_SUBIMAGES : 0);
        move_to_next_row(plane);
    }
    plane->row = plane->row == 2 ? 0 : (uint8_t)(plane->row + 1);
    plane->is_begun = 1;
}

static int is_line_wanted(const msh_encoder *encoder, const msh_plane_ *plane)
{
    return 3U * plane->row < encoder->kept;
}

/* Takes a line of samples, or NULL for one of the margin. */
void msh_plane_push(msh_encoder *encoder, msh_plane_ *plane, const uint8_t *pixels)
{
    if (is_line_wanted(encoder, plane)) {
        quantise_line(encoder->settings.quality, plane, pixels, 1);
    }
    code_ready_rows(encoder, plane);
}

/* Does the same for samples that lie in every second byte. */
void msh_plane_push_alternate(msh_encoder *encoder, msh_plane_ *plane, const uint8_t *pixels)
{
    if (is_line_wanted(encoder, plane)) {
        quantise_line(encoder->settings.quality, plane, pixels, 2);
    }
    code_ready_rows(encoder, plane);
}

/* Codes the lines that wait for a row below. The last row of the early subimages stands for it, with no heat. */
void msh_plane_finish(msh_encoder *encoder, msh_plane_ *plane)
{
    if (!plane->is_begun || plane->row == 1 || plane->width == 0) {
        return;
    }
    recall_activities(plane, EARLY_SUBIMAGES - 1);
    fill_left_edge(plane);
    code_late_subimages(encoder, plane, plane->row == 2 ? 6 : MSH_SUBIMAGES);
}
