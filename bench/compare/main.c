/* Measures one policy on one workload, and prints JSON. bench/policies.py makes the tables. */
#include "bench/compare/ideal_cache.h"
#include "bench/compare/sim_cluster.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char usage[] =
    "usage: compare POLICY CLIENTS CACHE_MIB WORKLOAD [TRACE]\n"
    "  POLICY     a value of `cooperation`, global-lru or optimum\n"
    "  CLIENTS    2 to 256\n"
    "  CACHE_MIB  of each client, 1 to 64; the server has 8 times as much\n"
    "  WORKLOAD   boot, idle, busy, mixed, shared, or trace with the path of one\n";

static uint64_t parse_number(const char *text, uint64_t least, uint64_t most)
{
    char *end;
    uint64_t number = strtoull(text, &end, 10);

    return *end == '\0' && number >= least && number <= most ? number : 0;
}

/* An ideal lookup costs two messages: a request and its reply. */
static struct outcome price(struct hits hits)
{
    uint64_t miss_count = hits.peer + hits.server + hits.disk;

    return (struct outcome){.hits = hits,
                            .read_us = (hits.local + miss_count) * LOCAL_US +
                                       miss_count * (2 * MESSAGE_US + BLOCK_US) +
                                       hits.disk * DISK_US};
}

static bool measure(const struct workload *workload, const char *name, struct outcome *outcome,
                    struct failure *failure)
{
    int policy = conf_find_choice(conf_cooperation_names, name);

    if (policy >= 0 && workload->private_count >= CONF_VOLUMES_MAX)
        return FAIL(failure, "so many clients cannot each have a volume");
    if (policy >= 0)
        return sim_cluster_run(workload, (enum cooperation)policy, outcome, failure);
    if (strcmp(name, "global-lru") == 0)
        *outcome = price(ideal_cache_global_lru(workload));
    else if (strcmp(name, "optimum") == 0)
        *outcome = price(ideal_cache_optimum(workload));
    else
        return FAIL(failure, "there is no policy \"%s\"", name);
    return true;
}

int main(int count, char **arguments)
{
    bool is_trace = count == 6 && strcmp(arguments[4], "trace") == 0, is_sound;
    struct workload workload = {0};
    struct outcome outcome;
    struct failure failure;

    if (count == 5 || is_trace) {
        workload.client_count = parse_number(arguments[2], 2, WORKLOAD_CLIENTS_MAX);
        workload.cache_bytes = parse_number(arguments[3], 1, 64) * MIB;
        workload.server_cache_bytes = 8 * workload.cache_bytes;
    }
    if (!workload.client_count || !workload.cache_bytes) {
        fputs(usage, stderr);
        return EXIT_USAGE;
    }
    is_sound = (is_trace ? workload_from_trace(&workload, arguments[5], &failure)
                         : workload_generate(&workload, arguments[4], &failure)) &&
               measure(&workload, arguments[1], &outcome, &failure);
    free(workload.accesses);
    if (!is_sound) {
        fprintf(stderr, "compare: error: %s\n", failure.text);
        return 1;
    }
    printf("{\"local\": %" PRIu64 ", \"peer\": %" PRIu64 ", \"server\": %" PRIu64
           ", \"disk\": %" PRIu64 ", \"read_us\": %" PRIu64 ", \"lookups\": %" PRIu64
           ", \"forwards\": %" PRIu64 ", \"packets\": %" PRIu64 ", \"server_packets\": %" PRIu64
           "}\n",
           outcome.hits.local, outcome.hits.peer, outcome.hits.server, outcome.hits.disk,
           outcome.read_us, outcome.lookup_count, outcome.forward_count, outcome.packet_count,
           outcome.server_packet_count);
    return 0;
}
