#include "bench/compare/workload.h"

#include "bench/trace.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* Sizes are multiples of one client's cache. Access counts are multiples of its block count. */
struct profile {
    const char *name;
    double active_share;
    double shared_size, shared_size_per_client, private_size;
    double skew; /* Zipf's exponent */
    unsigned shared_percent;
    unsigned private_write_percent, shared_write_percent;
    double warm_up_per_client, measured_per_client;
};

/* At 42 clients of 16 MiB, a warm-up of 2.33 is the paper's 400,000 accesses. */
/* clang-format off */
static const struct profile profiles[] = {
    /* name    active   shared      private  skew  shared  writes  warm-up  measured */
    {"idle",   1.0 / 3,  4,  0,     3,       1.0,  30,     0,  0,  2.33,    3.5},
    {"busy",   1,       32,  0,     2,       0.8,  50,     0,  0,  2.33,    3.5},
    {"mixed",  2.0 / 3,  4,  0,     2,       1.0,  30,     30, 2,  2.33,    3.5},
    {"shared", 1.0 / 2,  0,  0.75,  0,       0.8,  100,    0,  0,  2,       2},
};
/* clang-format on */

struct zipf {
    double *sums;
    uint32_t *blocks; /* by rank; shuffled, so that hot blocks are not adjacent */
    uint32_t count;
};

static uint32_t *shuffle(uint32_t count, uint64_t *state)
{
    uint32_t *order = calloc(count + 1, sizeof *order);

    ASSERT(order);
    for (uint32_t i = 0; i < count; i++) {
        uint32_t other = (uint32_t)(random_next(state) % (i + 1));

        order[i] = order[other];
        order[other] = i;
    }
    return order;
}

static struct zipf zipf_new(uint32_t count, double skew, uint64_t *state)
{
    struct zipf zipf = {calloc(count + 1, sizeof(double)), shuffle(count, state), count};

    ASSERT(zipf.sums);
    for (uint32_t rank = 1; rank <= count; rank++)
        zipf.sums[rank] = zipf.sums[rank - 1] + pow(rank, -skew);
    return zipf;
}

static uint32_t zipf_draw(const struct zipf *zipf, uint64_t *state)
{
    double point = zipf->sums[zipf->count] * (double)random_next(state) / (double)bit(40);
    uint32_t low = 0, high = zipf->count;

    while (high - low > 1) {
        uint32_t middle = (low + high) / 2;

        *(zipf->sums[middle] <= point ? &low : &high) = middle;
    }
    return zipf->blocks[low];
}

static void zipf_free(struct zipf *zipf)
{
    free(zipf->sums);
    free(zipf->blocks);
}

static void add(struct workload *workload, size_t client, uint64_t block, bool is_write)
{
    if (workload->count == workload->capacity) {
        workload->capacity = max_u64(2 * workload->capacity, 1024);
        workload->accesses =
            reallocarray(workload->accesses, workload->capacity, sizeof *workload->accesses);
        ASSERT(workload->accesses);
    }
    workload->accesses[workload->count++] =
        (struct access){(uint32_t)block, (uint16_t)client, is_write};
    workload->has_writes |= is_write;
}

static void generate_zipf(struct workload *workload, const struct profile *profile)
{
    double cache = (double)workload->cache_bytes / BLOCK_BYTES;
    double clients = (double)workload->client_count;
    size_t active_count = max_u64((size_t)lround(clients * profile->active_share), 1);
    size_t count =
        (size_t)(cache * clients * (profile->warm_up_per_client + profile->measured_per_client));
    struct zipf shared, private;
    uint64_t state = 1;

    workload->shared_blocks =
        (uint32_t)(cache * (profile->shared_size + clients * profile->shared_size_per_client));
    workload->private_blocks = (uint32_t)(cache * profile->private_size);
    workload->private_count = workload->private_blocks ? active_count : 0;
    workload->warm_up_count = (size_t)(cache * clients * profile->warm_up_per_client);
    shared = zipf_new(workload->shared_blocks, profile->skew, &state);
    private = zipf_new(workload->private_blocks, profile->skew, &state);
    while (workload->count < count) {
        size_t client = random_next(&state) % active_count;
        bool is_shared = random_next(&state) % 100 < profile->shared_percent;
        bool is_write = random_next(&state) % 100 < (is_shared ? profile->shared_write_percent
                                                               : profile->private_write_percent);
        uint64_t start =
            is_shared ? 0 : workload->shared_blocks + client * workload->private_blocks;

        add(workload, client, start + zipf_draw(is_shared ? &shared : &private, &state), is_write);
    }
    zipf_free(&shared);
    zipf_free(&private);
}

/* A boot storm. The clients start cold, one soon after another. All read one image, 1.5 times the
 * size of a cache, in the same random order. Every fifth read repeats one of the client's own. */
static void boot(struct workload *workload)
{
    uint32_t count = (uint32_t)(workload->cache_bytes / BLOCK_BYTES * 3 / 2), lag = count / 100;
    uint64_t state = 1;
    uint32_t *order = shuffle(count, &state);

    workload->shared_blocks = count;
    for (size_t step = 0; step < count + workload->client_count * lag; step++) {
        for (size_t client = 0; client < workload->client_count; client++) {
            size_t done = step - client * lag;

            if (step < client * lag || done >= count)
                continue;
            add(workload, client, order[done], false);
            if (done % 4 == 3)
                add(workload, client, order[random_next(&state) % done], false);
        }
    }
    free(order);
}

bool workload_generate(struct workload *workload, const char *name, struct failure *failure)
{
    if (strcmp(name, "boot") == 0)
        boot(workload);
    for (size_t i = 0; i < COUNT_OF(profiles); i++) {
        if (strcmp(name, profiles[i].name) == 0)
            generate_zipf(workload, &profiles[i]);
    }
    return workload->count > 0 || FAIL(failure, "there is no workload \"%s\"", name);
}

/* Traces. */

static int compare_blocks(const void *a, const void *b)
{
    return (*(const uint32_t *)a > *(const uint32_t *)b) -
           (*(const uint32_t *)a < *(const uint32_t *)b);
}

/* Renumbers the blocks to leave out those that are never used, and keeps their order. */
static void close_holes(struct workload *workload)
{
    uint32_t *used = calloc(workload->count + 1, sizeof *used), count = 0;

    ASSERT(used);
    for (size_t i = 0; i < workload->count; i++)
        used[i] = workload->accesses[i].block;
    qsort(used, workload->count, sizeof *used, compare_blocks);
    for (size_t i = 0; i < workload->count; i++) {
        if (count == 0 || used[i] != used[count - 1])
            used[count++] = used[i];
    }
    for (struct access *at = workload->accesses; at < workload->accesses + workload->count; at++)
        at->block =
            (uint32_t)((uint32_t *)bsearch(&at->block, used, count, sizeof *used, compare_blocks) -
                       used);
    workload->shared_blocks = count;
    free(used);
}

bool workload_from_trace(struct workload *workload, const char *path, struct failure *failure)
{
    struct trace trace;
    bool is_sound =
        trace_load(&trace, path, failure) &&
        (trace.end / BLOCK_BYTES < UINT32_MAX || FAIL(failure, "%s reaches beyond 16 TiB", path));

    for (size_t i = 0; is_sound && i < trace.count; i++) {
        const struct trace_request *request = &trace.requests[i];

        for (uint64_t at = round_down(request->offset, BLOCK_BYTES);
             at < request->offset + request->length; at += BLOCK_BYTES)
            add(workload, 0, at / BLOCK_BYTES, request->is_write);
    }
    free(trace.requests);
    if (is_sound)
        close_holes(workload);
    workload->warm_up_count = workload->count / 4;
    return is_sound;
}
