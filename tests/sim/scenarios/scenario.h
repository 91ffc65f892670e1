/* Helpers for the simulator's scripted tests (scenarios). Each test runs in its own process. */
#pragma once

#include "tests/sim/users/user.h"

#include <criterion/criterion.h>

#define SCENARIO_SUITE(name) TestSuite(name, .fini = clean_up, .timeout = 280)

enum {
    A,
    B
};

extern struct world *world;

static const struct world_options usual = {
    .client_count = 2,
    .volume_count = 1,
    .volume_bytes = 4 * MIB,
    .cache_bytes = MIB,
    .log_bytes = 4 * MIB,
    .log_interval_ms = 3600000,
    .io_timeout_ms = 60000,
};

static const struct mode all_modes[] = {
    {LOGGING_PEER, FLUSH_DISK, PROTECTION_MIRROR},
    {LOGGING_PEER, FLUSH_MEMORY, PROTECTION_MIRROR},
    {LOGGING_CLIENT, FLUSH_DISK, PROTECTION_MIRROR},
    {LOGGING_CLIENT, FLUSH_MEMORY, PROTECTION_MIRROR},
    {LOGGING_CLIENT, FLUSH_DISK, PROTECTION_NONE},
    {LOGGING_CLIENT, FLUSH_MEMORY, PROTECTION_NONE},
    {LOGGING_SERVER, FLUSH_DISK, PROTECTION_MIRROR},
    {LOGGING_SERVER, FLUSH_MEMORY, PROTECTION_MIRROR},
    {LOGGING_CLIENT, FLUSH_DISK, PROTECTION_PARITY},
    {LOGGING_CLIENT, FLUSH_MEMORY, PROTECTION_PARITY},
};

/* Creates the world, replacing any earlier one. Starts no daemon. */
void begin(uint64_t seed, const struct world_options *options);
void clean_up(void);

/* Starts every node that is down, and waits until the cluster is healthy. */
void boot(void);

void expect_no_failure(void);
void settle_and_audit(void); /* also asserts that nothing has failed */
void add_writer(size_t node, uint64_t start, uint64_t length, uint64_t flush_percent);
void work_until(uint64_t acknowledged_count);
void cut_all_power(void);

/* Asserts that the command succeeds. The caller frees the query. */
void ask_node(size_t node, struct query *query, enum message_type type, const char *argument);

/* Attaches the first volume, as `deferctl attach` does. */
struct sim_kernel *attach_device(size_t node);
