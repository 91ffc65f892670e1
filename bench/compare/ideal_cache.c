#include "bench/compare/ideal_cache.h"

#include "client/coop/coop_cache.h"
#include "nbdsrv/data/reads.h"

#include <stdlib.h>

/* Global LRU. */

struct held {
    RB_ENTRY(held) node;
    struct held *next; /* the next copy of the same block */
    size_t used_at, host;
    uint32_t block;
    bool is_forwarded;
};

struct host {
    RB_HEAD(held_tree, held) by_age;
    size_t room;
};

struct cluster {
    struct host hosts[WORKLOAD_CLIENTS_MAX + 1]; /* the server comes last */
    size_t host_count;
    struct held **copies; /* by block */
};

static int held_compare(const struct held *a, const struct held *b)
{
    return (a->used_at > b->used_at) - (a->used_at < b->used_at);
}

RB_GENERATE_INTERNAL(held_tree, held, node, held_compare, __attribute__((unused)) static)

static struct held *oldest_at(struct cluster *cluster, size_t host)
{
    return RB_MIN(held_tree, &cluster->hosts[host].by_age);
}

static void put(struct cluster *cluster, struct held model)
{
    struct held *held = malloc(sizeof *held);

    ASSERT(held);
    *held = model;
    held->next = cluster->copies[held->block];
    cluster->copies[held->block] = held;
    cluster->hosts[held->host].room--;
    RB_INSERT(held_tree, &cluster->hosts[held->host].by_age, held);
}

static void drop(struct cluster *cluster, struct held *held)
{
    struct held **link = &cluster->copies[held->block];

    while (*link != held)
        link = &(*link)->next;
    *link = held->next;
    cluster->hosts[held->host].room++;
    RB_REMOVE(held_tree, &cluster->hosts[held->host].by_age, held);
    free(held);
}

static void drop_all(struct cluster *cluster, size_t block)
{
    for (struct held *held = cluster->copies[block], *next; held; held = next) {
        next = held->next;
        drop(cluster, held);
    }
}

static void evict(struct cluster *cluster, size_t from)
{
    struct held *victim = oldest_at(cluster, from), singlet = *victim;
    size_t target = from, oldest_at_target = singlet.used_at;

    drop(cluster, victim);
    for (size_t host = 0; !cluster->copies[singlet.block] && host < cluster->host_count; host++) {
        size_t used_at = cluster->hosts[host].room ? 0 : oldest_at(cluster, host)->used_at;

        if (host != from && used_at < oldest_at_target) {
            target = host;
            oldest_at_target = used_at;
        }
    }
    if (target == from)
        return;
    if (cluster->hosts[target].room == 0)
        drop(cluster, oldest_at(cluster, target));
    singlet.host = target;
    singlet.is_forwarded = true;
    put(cluster, singlet);
}

/* Removes the reader's own copy or a forwarded one, which the caller then puts back as the
 * reader's. Returns the counter for this read. */
static uint64_t *find(struct cluster *cluster, const struct access *access, struct hits *hits)
{
    struct held *found = cluster->copies[access->block];
    uint64_t *count;

    for (struct held *held = found; held; held = held->next) {
        if (held->host == access->client)
            found = held;
    }
    if (!found)
        return &hits->disk;
    count = found->host == access->client            ? &hits->local
            : found->host + 1 == cluster->host_count ? &hits->server
                                                     : &hits->peer;
    if (found->host == access->client || found->is_forwarded)
        drop(cluster, found);
    return count;
}

struct hits ideal_cache_global_lru(const struct workload *workload)
{
    struct cluster cluster = {.host_count = workload->client_count + 1,
                              .copies = calloc(workload_block_count(workload), sizeof(void *))};
    struct hits hits = {0};

    ASSERT(cluster.copies);
    for (size_t host = 0; host < workload->client_count; host++)
        cluster.hosts[host].room = coop_cache_block_capacity(workload->cache_bytes);
    cluster.hosts[workload->client_count].room = reads_cache_pages(workload->server_cache_bytes);
    for (size_t i = 0; i < workload->count; i++) {
        const struct access *access = &workload->accesses[i];

        if (access->is_write)
            drop_all(&cluster, access->block);
        else
            *find(&cluster, access, &hits) += i >= workload->warm_up_count;
        if (cluster.hosts[access->client].room == 0)
            evict(&cluster, access->client);
        put(&cluster,
            (struct held){.used_at = i + 1, .host = access->client, .block = access->block});
    }
    for (size_t block = 0; block < workload_block_count(workload); block++)
        drop_all(&cluster, block);
    free(cluster.copies);
    return hits;
}

/* Belady's algorithm. A cached block is identified by the index of its next read. */

#define ALL_CLIENTS SIZE_MAX

struct heap {
    size_t *items; /* from 1; the largest first */
    size_t count;
};

static void heap_push(struct heap *heap, size_t item)
{
    size_t at = ++heap->count;

    for (; at > 1 && heap->items[at / 2] < item; at /= 2)
        heap->items[at] = heap->items[at / 2];
    heap->items[at] = item;
}

static size_t heap_pop(struct heap *heap)
{
    size_t largest = heap->items[1], item = heap->items[heap->count--], at = 1;

    for (size_t child; (child = 2 * at) <= heap->count; at = child) {
        child += child < heap->count && heap->items[child + 1] > heap->items[child];
        if (heap->items[child] <= item)
            break;
        heap->items[at] = heap->items[child];
    }
    heap->items[at] = item;
    return largest;
}

/* Returns, for each of the client's accesses, the index of its next read of that content, or 0. */
static size_t *find_next_reads(const struct workload *workload, size_t client)
{
    size_t *next = calloc(workload->count, sizeof *next);
    size_t *upcoming = calloc(workload_block_count(workload), sizeof *upcoming);

    ASSERT(next && upcoming);
    for (size_t i = workload->count; i-- > 0;) {
        const struct access *access = &workload->accesses[i];
        bool is_own = client == ALL_CLIENTS || access->client == client;

        if (is_own)
            next[i] = upcoming[access->block];
        if (is_own || access->is_write)
            upcoming[access->block] = access->is_write ? 0 : i;
    }
    free(upcoming);
    return next;
}

static uint64_t count_best_hits(const struct workload *workload, size_t client, size_t room)
{
    size_t *next = find_next_reads(workload, client);
    struct heap heap = {.items = calloc(workload->count + 1, sizeof(size_t))};
    bool *is_hit = calloc(workload->count, sizeof *is_hit);
    uint64_t count = 0;

    ASSERT(heap.items && is_hit);
    for (size_t i = 0; i < workload->count; i++) {
        room += is_hit[i];
        count += is_hit[i] && i >= workload->warm_up_count;
        if (!next[i])
            continue;
        is_hit[next[i]] = true;
        heap_push(&heap, next[i]);
        /* Past reads stay in the heap. That is harmless: they sort below all future reads. */
        if (room == 0)
            is_hit[heap_pop(&heap)] = false;
        else
            room--;
    }
    free(next);
    free(heap.items);
    free(is_hit);
    return count;
}

struct hits ideal_cache_optimum(const struct workload *workload)
{
    size_t room = coop_cache_block_capacity(workload->cache_bytes);
    uint64_t hit_count = count_best_hits(workload, ALL_CLIENTS,
                                         workload->client_count * room +
                                             reads_cache_pages(workload->server_cache_bytes));
    struct hits hits = {0};

    for (size_t client = 0; client < workload->client_count; client++)
        hits.local += count_best_hits(workload, client, room);
    for (size_t i = workload->warm_up_count; i < workload->count; i++)
        hits.disk += !workload->accesses[i].is_write;
    hits.peer = hit_count - min_u64(hits.local, hit_count);
    hits.disk -= hits.local + hits.peer;
    return hits;
}
