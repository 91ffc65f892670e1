/*
 * The seam's other side: a whole cluster in one thread, with simulated time, network and disks. All
 * chance comes from one seed, so a run repeats exactly.
 */
#pragma once

#include "base/io/io.h"

enum {
    SIM_HOSTS_MAX = 258,
    SIM_HANDLES_MAX = 1280,
};

struct sim_process;

/* A machine. It runs one process at a time. */
struct sim_host {
    struct sim *sim;
    const char *name;
    size_t index;
    struct sim_process *process; /* NULL while none runs */
    int exit_code;               /* of the last one that stopped by itself, or -1 */
    bool is_paused;
    bool cannot_reach[SIM_HOSTS_MAX];      /* one way; what it sends waits */
    const struct sim_host *traps_block_to; /* the next link to take a block there stalls, alone */
    uint64_t session_loss_count;           /* how often it has said that it lost the server */
    uint64_t overflow_count;               /* and a keeper, for having queued too much for it */
    uint64_t damage_count;                 /* and that its log is damaged */
    uint64_t delay_us;                     /* further, for what other nodes send to it */
    uint64_t packet_count;                 /* sent and received, with other nodes */
    uint64_t clock_base_ms;
    int64_t drift_ppm;
};

struct sim_process {
    struct io io;
    struct sim_host *host;
    struct sim_socket *sockets[SIM_HANDLES_MAX];
    struct sim_disk *disks[SIM_HANDLES_MAX];
    struct list completions, regions;
    uint64_t due_us; /* of its next timer */
    bool needs_turn;
};

struct sim_event {
    RB_ENTRY(sim_event) node;
    uint64_t due_us, order;
    void (*fire)(struct sim *sim, struct sim_event *event);
};

/* Memory from io_reserve(), kept from one process and run for the next. Ready when zeroed. */
struct sim_memory {
    struct list spare;
};

struct sim {
    struct sim_memory *memory;
    uint64_t random_state, now_us;
    bool is_verbose, is_tracing; /* prints faults and diagnostics; and requests too */
    size_t host_count;
    struct sim_host hosts[SIM_HOSTS_MAX];
    uint64_t latency_us; /* the usual one-way delay */
    uint64_t block_us;   /* and more for each 4 KiB in a packet */
    bool is_steady;      /* for measuring: no delay varies, and the user's host has none */
    uint64_t digest;     /* of all that has happened */

    uint64_t origin;     /* of every disk that is larger: where the used part of a volume starts */
    struct wiretap *tap; /* optional */
    uint64_t disk_call_count, last_inode;
    uint64_t cut_power_at; /* from this disk call on, none succeeds; 0 for never */

    RB_HEAD(sim_events, sim_event) events;
    uint64_t event_order;
    struct list sockets, disks;
};

/* A number from the environment. */
uint64_t sim_setting(const char *name, uint64_t otherwise);

/* SIM_VERBOSE=1 in the environment sets `is_verbose`, and 2 `is_tracing`. */
void sim_init(struct sim *sim, uint64_t seed, struct sim_memory *memory);
void sim_free(struct sim *sim);
void sim_memory_free(struct sim_memory *memory);

/* From 0 to `bound` - 1. */
uint64_t sim_below(struct sim *sim, uint64_t bound);

static inline bool sim_chance(struct sim *sim, uint64_t percent)
{
    return sim_below(sim, 100) < percent;
}

/* Mostly near `usual_us`, and now and then far longer. */
uint64_t sim_delay(struct sim *sim, uint64_t usual_us);

void sim_say(struct sim *sim, const char *format, ...) PRINTF(2, 3);

struct sim_host *sim_add_host(struct sim *sim, const char *name);

/* Starts an empty process on the host. */
struct io *sim_boot(struct sim_host *host);

/* Ends the process like SIGKILL. With `cuts_power`, its peers hear nothing, and its disks drop,
 * reorder and tear what was not synced. */
void sim_kill(struct sim_host *host, bool cuts_power);

/* Runs one event or turn, or lets time pass up to `limit_us`. */
void sim_step(struct sim *sim, uint64_t limit_us);

/* For an `admin`: runs the whole simulation until this io is stopped. */
int sim_run_io(struct io *io);

/* For net.c and disk.c. */
void sim_schedule(struct sim *sim, struct sim_event *event, uint64_t due_us);
void sim_unschedule(struct sim *sim, struct sim_event *event);
void sim_complete(struct sim_process *process, struct io_request *request, int result);
int sim_free_handle(const struct sim_process *process);

static inline struct sim_process *sim_process_of(struct io *io)
{
    return container_of(io, struct sim_process, io);
}
