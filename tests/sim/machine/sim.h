/*
 * Implements the I/O interface with simulated time, network and disks, so that a whole cluster runs
 * in one thread. All randomness comes from one seed, so a run repeats exactly.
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
    int exit_code;               /* of the last process that exited by itself, or -1 */
    bool is_paused;
    bool cannot_reach[SIM_HOSTS_MAX]; /* one direction only; packets to that host wait */
    /* The next link on which this host sends a block to that host stalls. Other links go on. */
    const struct sim_host *traps_block_to;
    uint64_t session_loss_count; /* diagnostics that say that it lost the server */
    uint64_t overflow_count; /* diagnostics that say that it lost a keeper to a full send queue */
    uint64_t damage_count;   /* diagnostics that say that its log is damaged */
    uint64_t cache_warning_count; /* warnings about its disk cache */
    uint64_t delay_us;            /* extra delay for packets from other nodes */
    uint64_t packet_count;        /* packets exchanged with other nodes */
    uint64_t power_cut_count;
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

/* Memory from io_reserve(), kept for reuse by later processes and runs. Ready when zeroed. */
struct sim_memory {
    struct list spare;
};

struct sim {
    struct sim_memory *memory;
    uint64_t random_state, now_us;
    bool is_verbose, is_tracing; /* print faults and diagnostics; print requests too */
    size_t host_count;
    struct sim_host hosts[SIM_HOSTS_MAX];
    uint64_t latency_us; /* the usual one-way delay */
    uint64_t block_us;   /* extra delay for each 4 KiB in a packet */
    bool is_steady;      /* for measurements: delays are constant, and zero for the users' host */
    uint64_t digest;     /* a hash of the times and results of all completions */

    /* Where the used part of a volume starts. Applies to every disk that is larger than this. */
    uint64_t origin;
    struct wiretap *tap; /* optional */
    uint64_t disk_call_count, last_inode;
    uint64_t cut_power_at; /* from this disk call on, none succeeds; 0 for never */

    RB_HEAD(sim_events, sim_event) events;
    uint64_t event_order;
    struct list sockets, disks;
};

/* Returns the number in an environment variable, or `otherwise` if it is unset or empty. */
uint64_t sim_setting(const char *name, uint64_t otherwise);

/* SIM_VERBOSE=1 in the environment sets `is_verbose`, and 2 `is_tracing`. */
void sim_init(struct sim *sim, uint64_t seed, struct sim_memory *memory);
void sim_free(struct sim *sim);
void sim_memory_free(struct sim_memory *memory);

/* Returns a random number from 0 to `bound` - 1. */
uint64_t sim_below(struct sim *sim, uint64_t bound);

static inline bool sim_chance(struct sim *sim, uint64_t percent)
{
    return sim_below(sim, 100) < percent;
}

/* Returns a random delay that is mostly near `usual_us`, and occasionally far longer. */
uint64_t sim_delay(struct sim *sim, uint64_t usual_us);

void sim_say(struct sim *sim, const char *format, ...) PRINTF(2, 3);

struct sim_host *sim_add_host(struct sim *sim, const char *name);

/* Starts an empty process on the host. */
struct io *sim_boot(struct sim_host *host);

/* Ends the process like SIGKILL. With `cuts_power`, the other ends of its connections are not
 * notified, and the host's disks drop, reorder and tear unsynced writes. */
void sim_kill(struct sim_host *host, bool cuts_power);

/* Runs one event or one turn of a process's loop, or advances time up to `limit_us`. */
void sim_step(struct sim *sim, uint64_t limit_us);

/* The run function for an `admin_client`. Runs the whole simulation until `io` is stopped. */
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
