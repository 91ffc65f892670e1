/*
 * replay TRACE [URI]: replays a trace at queue depth 1 with no pauses, and verifies every sector
 * that it reads. The volume must start as zeros. Prints the results as JSON. Without a URI, prints
 * only the volume size that the trace needs.
 *
 * replay --short-reads TRACE URI: each read omits its last byte. It touches the same blocks, but is
 * never adjacent to the next read, so a server does not read ahead.
 *
 * replay --list TRACE: prints each request as "read" or "write", its offset and its length.
 */
#include "bench/trace.h"

#include <err.h>
#include <inttypes.h>
#include <libnbd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

enum {
    SECTOR_WORDS = TRACE_SECTOR_BYTES / sizeof(uint64_t)
};

struct replay {
    struct nbd_handle *handle;
    uint32_t *writers; /* for each sector, the request that last wrote it, from 1 */
    uint64_t *words;
    uint64_t *latencies_ns;
    uint64_t sectors_checked;
    size_t omitted_bytes; /* at the end of each read */
};

static uint64_t now_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

static void fill_sector(uint64_t *words, uint64_t sector, uint32_t writer)
{
    for (size_t i = 0; i < SECTOR_WORDS; i++)
        words[i] = writer ? (sector << 32) + writer + (i << 56) : 0;
}

static void play(struct replay *replay, const struct trace_request *request, uint32_t number)
{
    uint64_t first = request->offset / TRACE_SECTOR_BYTES,
             count = request->length / TRACE_SECTOR_BYTES;
    uint64_t expected[SECTOR_WORDS], start_ns;

    for (uint64_t i = 0; request->is_write && i < count; i++) {
        replay->writers[first + i] = number;
        fill_sector(replay->words + i * SECTOR_WORDS, first + i, number);
    }
    start_ns = now_ns();
    if (request->is_write
            ? nbd_pwrite(replay->handle, replay->words, request->length, request->offset, 0)
            : nbd_pread(replay->handle, replay->words, request->length - replay->omitted_bytes,
                        request->offset, 0))
        errx(1, "request %" PRIu32 ": %s", number, nbd_get_error());
    replay->latencies_ns[number - 1] = now_ns() - start_ns;
    for (uint64_t i = 0; !request->is_write && i < count; i++) {
        size_t length = sizeof expected - (i + 1 == count ? replay->omitted_bytes : 0);

        fill_sector(expected, first + i, replay->writers[first + i]);
        if (memcmp(expected, replay->words + i * SECTOR_WORDS, length) != 0)
            errx(1, "request %" PRIu32 " read wrong data in sector %" PRIu64, number, first + i);
        replay->sectors_checked++;
    }
}

static int compare(const void *a, const void *b)
{
    uint64_t first = *(const uint64_t *)a, second = *(const uint64_t *)b;

    return (first > second) - (first < second);
}

static void *map(size_t bytes)
{
    void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

    if (memory == MAP_FAILED)
        err(1, "cannot map %zu bytes", bytes);
    return memory;
}

static void play_all(const struct trace *trace, const char *uri, size_t omitted_bytes)
{
    struct replay replay = {
        .omitted_bytes = omitted_bytes,
        .handle = nbd_create(),
        .writers = map(trace->end / TRACE_SECTOR_BYTES * sizeof *replay.writers),
        .words = map(TRACE_LENGTH_MAX),
        .latencies_ns = map(trace->count * sizeof *replay.latencies_ns),
    };
    uint64_t total_ns = 0;

    if (!replay.handle || nbd_connect_uri(replay.handle, uri) != 0)
        errx(1, "%s", nbd_get_error());
    for (size_t i = 0; i < trace->count; i++) {
        play(&replay, &trace->requests[i], (uint32_t)i + 1);
        total_ns += replay.latencies_ns[i];
    }
    nbd_shutdown(replay.handle, 0);
    nbd_close(replay.handle);
    qsort(replay.latencies_ns, trace->count, sizeof *replay.latencies_ns, compare);
    printf("{\"requests\": %zu, \"total_ns\": %" PRIu64 ", \"p99_ns\": %" PRIu64
           ", \"sectors_checked\": %" PRIu64 "}\n",
           trace->count, total_ns, replay.latencies_ns[trace->count * 99 / 100],
           replay.sectors_checked);
}

static void list_all(const struct trace *trace)
{
    for (size_t i = 0; i < trace->count; i++)
        printf("%s %" PRIu64 " %" PRIu32 "\n", trace->requests[i].is_write ? "write" : "read",
               trace->requests[i].offset, trace->requests[i].length);
}

int main(int argc, char **argv)
{
    bool is_list = argc == 3 && strcmp(argv[1], "--list") == 0;
    bool has_short_reads = argc == 4 && strcmp(argv[1], "--short-reads") == 0;
    struct failure failure;
    struct trace trace;

    if (argc != 2 && argc != 3 && !has_short_reads)
        errx(EXIT_USAGE,
             "usage: replay TRACE [URI], replay --short-reads TRACE URI, or replay --list TRACE");
    if (!trace_load(&trace, argv[is_list || has_short_reads ? 2 : 1], &failure))
        errx(EXIT_USAGE, "%s", failure.text);
    if (is_list)
        list_all(&trace);
    else if (argc >= 3)
        play_all(&trace, argv[argc - 1], has_short_reads ? 1 : 0);
    else
        printf("{\"volume_bytes\": %" PRIu64 "}\n", trace.end);
    free(trace.requests);
    return 0;
}
