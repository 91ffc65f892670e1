/* Macros and units that every module uses. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define DEFER_VERSION "0.2.0"

#define KIB ((uint64_t)1 << 10)
#define MIB ((uint64_t)1 << 20)
#define GIB ((uint64_t)1 << 30)

enum {
    BLOCK_BYTES = 4096,
    NAME_BYTES = 64, /* of a node or volume, with its NUL */
    EXIT_USAGE = 2,
    PREFETCHES_MAX = 16, /* about as many as a CPU can have in flight */
};

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define container_of(pointer, type, member)                                                        \
    ((type *)(void *)((char *)(pointer)-offsetof(type, member)))
#define PRINTF(format_at, first_at) __attribute__((format(printf, format_at, first_at)))

/* For our own mistakes, never for input. It stays on in releases. */
#define ASSERT(condition) ((condition) ? (void)0 : assert_failed(#condition, __FILE__, __LINE__))

_Noreturn void assert_failed(const char *condition, const char *file, int line);

/* Copies as much of `text` as fits, always with a NUL. Returns whether all of it fit. */
bool text_copy(char *target, size_t capacity, const char *text);

/* Replaces control characters, so that untrusted text cannot control a terminal or forge a line. */
void text_sanitize(char *text);

bool bytes_are_zero(const void *bytes, size_t length);

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

static inline uint64_t round_down(uint64_t value, uint64_t unit)
{
    return value - value % unit;
}

static inline uint64_t round_up(uint64_t value, uint64_t unit)
{
    return round_down(value + unit - 1, unit);
}

/* The end of the block that holds `offset`, or `end` if that comes first. */
static inline uint64_t block_end(uint64_t offset, uint64_t end)
{
    return min_u64(round_down(offset, BLOCK_BYTES) + BLOCK_BYTES, end);
}

/* Bit sets of up to 64 members. */
static inline uint64_t bit(size_t index)
{
    return (uint64_t)1 << index;
}

static inline uint64_t first_bits(size_t count)
{
    return count < 64 ? bit(count) - 1 : UINT64_MAX;
}

/* Iterates over a copy of the set, so the body may change the original. */
#define EACH_BIT(index, set)                                                                       \
    for (uint64_t index##_rest = (set), (index);                                                   \
         index##_rest && ((index) = (uint64_t)__builtin_ctzll(index##_rest), true);                \
         index##_rest &= index##_rest - 1)

/* A fast, deterministic pseudo-random generator. For ids, use io_random() instead. */
static inline uint64_t random_next(uint64_t *state)
{
    *state = *state * 6364136223846793005 + 1442695040888963407;
    return *state >> 24;
}

static inline bool ranges_overlap(uint64_t a, uint64_t a_length, uint64_t b, uint64_t b_length)
{
    return a < b + b_length && b < a + a_length;
}

static inline bool range_fits(uint64_t offset, uint64_t length, uint64_t size)
{
    return offset <= size && length <= size - offset;
}
