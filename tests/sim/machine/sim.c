#include "tests/sim/machine/sim.h"

#include "tests/sim/machine/disk.h"
#include "tests/sim/machine/net.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

struct completion {
    struct list link;
    struct io_request *request;
    int result;
};

struct region {
    struct list link;
    size_t length;
    void *bytes;
};

static int event_compare(const struct sim_event *a, const struct sim_event *b)
{
    if (a->due_us != b->due_us)
        return a->due_us < b->due_us ? -1 : 1;
    return (a->order > b->order) - (a->order < b->order);
}

RB_GENERATE_INTERNAL(sim_events, sim_event, node, event_compare, __attribute__((unused)) static)

static uint64_t next_random(struct sim *sim)
{
    uint64_t value = sim->random_state += 0x9e3779b97f4a7c15;

    value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9;
    value = (value ^ value >> 27) * 0x94d049bb133111eb;
    return value ^ value >> 31;
}

uint64_t sim_below(struct sim *sim, uint64_t bound)
{
    return next_random(sim) % bound;
}

uint64_t sim_delay(struct sim *sim, uint64_t usual_us)
{
    uint64_t draw = sim_below(sim, 1000);
    uint64_t most_us = draw < 2 ? 40000 + usual_us : draw < 30 ? 10 * usual_us : usual_us;

    return sim->is_steady ? usual_us : usual_us / 2 + sim_below(sim, most_us + 1);
}

void sim_say(struct sim *sim, const char *format, ...)
{
    va_list arguments;

    if (!sim->is_verbose)
        return;
    printf("%10.6f ", (double)sim->now_us / 1e6);
    va_start(arguments, format);
    vprintf(format, arguments);
    va_end(arguments);
    printf("\n");
    fflush(stdout);
}

void sim_schedule(struct sim *sim, struct sim_event *event, uint64_t due_us)
{
    sim_unschedule(sim, event);
    event->due_us = max_u64(due_us, sim->now_us);
    event->order = ++sim->event_order;
    RB_INSERT(sim_events, &sim->events, event);
}

void sim_unschedule(struct sim *sim, struct sim_event *event)
{
    if (event->order)
        RB_REMOVE(sim_events, &sim->events, event);
    event->order = 0;
}

void sim_complete(struct sim_process *process, struct io_request *request, int result)
{
    struct completion *completion = calloc(1, sizeof *completion);
    struct sim *sim = process->host->sim;

    ASSERT(completion);
    completion->request = request;
    completion->result = result;
    list_append(&process->completions, &completion->link);
    process->needs_turn = true;
    sim->digest = (sim->digest + sim->now_us + (uint64_t)result) * 0x100000001b3;
}

int sim_free_handle(const struct sim_process *process)
{
    int handle = 0;

    while (process->sockets[handle] || process->disks[handle]) {
        handle++;
        ASSERT(handle < SIM_HANDLES_MAX);
    }
    return handle;
}

/* The driver. */

static uint64_t host_now_us(struct io *io)
{
    const struct sim_host *host = sim_process_of(io)->host;

    return host->clock_base_ms * 1000 +
           host->sim->now_us * (uint64_t)(1000000 + host->drift_ppm) / 1000000;
}

static uint64_t host_random(struct io *io)
{
    return next_random(sim_process_of(io)->host->sim);
}

static struct region *find_region(struct sim_memory *memory, size_t length)
{
    struct region *added;

    LIST_EACH (region, &memory->spare, struct region, link) {
        if (region->length == length)
            return region;
    }
    added = calloc(1, sizeof *added);
    ASSERT(added);
    added->length = length;
    added->bytes = mmap(NULL, length, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    ASSERT(added->bytes != MAP_FAILED);
    return added;
}

static void *host_reserve(struct io *io, size_t bytes)
{
    struct sim_process *process = sim_process_of(io);
    struct region *region =
        find_region(process->host->sim->memory, round_up(bytes + 1, BLOCK_BYTES));

    list_move(&process->regions, &region->link);
    return region->bytes;
}

void sim_memory_free(struct sim_memory *memory)
{
    if (!list_is_linked(&memory->spare))
        return;
    LIST_EACH (region, &memory->spare, struct region, link) {
        munmap(region->bytes, region->length);
        free(region);
    }
    *memory = (struct sim_memory){0};
}

static void host_print(struct io *io, enum diag_level level, const char *text)
{
    struct sim_host *host = sim_process_of(io)->host;

    bool is_of_disk_cache = strstr(text, "disk cache") != NULL;

    host->cache_warning_count += level != DIAG_INFO && strncmp(text, "the disk cache", 14) == 0;
    host->session_loss_count += strncmp(text, "lost server", 11) == 0;
    host->overflow_count += strstr(text, strerror(ENOBUFS)) != NULL;
    host->damage_count += !is_of_disk_cache && strstr(text, "damaged") != NULL;
    sim_say(host->sim, "%s: %s", host->name, text);
}

static void host_close(struct io *io, int handle)
{
    struct sim_process *process = sim_process_of(io);

    if (process->sockets[handle])
        net_close(process, handle, false);
    process->disks[handle] = NULL;
}

static bool host_identify(struct io *io, const char *path, char type[NAME_BYTES])
{
    (void)io;
    (void)path;
    type[0] = '\0';
    return false; /* no simulated disk has a file system */
}

static uint64_t host_measure(struct io *io, int handle)
{
    return sim_process_of(io)->disks[handle]->size;
}

static void host_make_private(struct io *io, int handle)
{
    ASSERT(sim_process_of(io)->disks[handle]); /* the simulation has no file permissions to set */
}

static void host_submit(struct io *io, struct io_request *request)
{
    (request->action >= IO_READ ? disk_submit : net_submit)(sim_process_of(io), request);
}

struct io *sim_boot(struct sim_host *host)
{
    static const struct io_driver driver = {
        .now_us = host_now_us,
        .random = host_random,
        .reserve = host_reserve,
        .print = host_print,
        .listen = net_listen,
        .socket = net_socket,
        .open = disk_open,
        .close = host_close,
        .close_store = host_close,
        .submit = host_submit,
        .cancel = net_cancel,
        .call = disk_call,
        .has_hung_up = net_has_hung_up,
        .identify = host_identify,
        .measure = host_measure,
        .make_private = host_make_private,
    };
    struct sim_process *process = calloc(1, sizeof *process);

    ASSERT(process && !host->process);
    io_init(&process->io, &driver);
    process->io.boot_id = 1 + host->power_cut_count;
    list_init(&process->completions);
    list_init(&process->regions);
    process->host = host;
    process->needs_turn = true;
    host->process = process;
    host->exit_code = -1;
    return &process->io;
}

void sim_kill(struct sim_host *host, bool cuts_power)
{
    struct sim_process *process = host->process;

    if (process) {
        disks_abandon(process);
        for (int handle = 0; handle < SIM_HANDLES_MAX; handle++) {
            if (process->sockets[handle])
                net_close(process, handle, cuts_power);
        }
        LIST_EACH (completion, &process->completions, struct completion, link)
            free(completion);
        io_release(&process->io);
        list_splice(&host->sim->memory->spare, &process->regions);
        free(process);
    }
    host->process = NULL;
    host->is_paused = false;
    if (cuts_power) {
        disks_lose_power(host);
        host->power_cut_count++;
        host->clock_base_ms = 1 + sim_below(host->sim, 1000000);
    }
}

/* Time. */

static void take_turn(struct sim_process *process)
{
    struct sim_host *host = process->host;
    struct list ready;
    uint64_t due_ms;

    list_init(&ready);
    list_splice(&ready, &process->completions);
    process->needs_turn = false;
    io_now_ms(&process->io);
    LIST_EACH (completion, &ready, struct completion, link) {
        completion->request->done(completion->request, completion->result);
        free(completion);
    }
    due_ms = io_turn(&process->io);
    process->due_us = UINT64_MAX;
    if (due_ms != IO_NEVER)
        process->due_us = (due_ms - min_u64(due_ms, host->clock_base_ms)) * 1000000000 /
                              (uint64_t)(1000000 + host->drift_ppm) +
                          1;
    /* The last host runs the users. The harness drives its loop, so it never exits. */
    if (process->io.stopped && host->index + 1 < host->sim->host_count) {
        int exit_code = process->io.exit_code;

        sim_say(host->sim, "%s exits with %d", host->name, exit_code);
        sim_kill(host, false);
        host->exit_code = exit_code;
    }
}

static bool is_runnable(const struct sim_host *host)
{
    const struct sim_process *process = host->process;

    return process && !host->is_paused &&
           (process->needs_turn || process->due_us <= host->sim->now_us ||
            !list_is_empty(&process->io.tasks) || !list_is_empty(&process->io.late_tasks));
}

void sim_step(struct sim *sim, uint64_t limit_us)
{
    struct sim_event *event = RB_MIN(sim_events, &sim->events);
    /* A busy process finds several completions at once. */
    bool lets_events_pile_up =
        !sim->is_steady && event && event->due_us <= sim->now_us + 20 && sim_chance(sim, 50);

    for (size_t i = 0; i < sim->host_count; i++) {
        struct sim_host *host = &sim->hosts[i];

        if (is_runnable(host) && !lets_events_pile_up) {
            take_turn(host->process);
            return;
        }
        if (host->process && !host->is_paused && !lets_events_pile_up)
            limit_us = min_u64(limit_us, host->process->due_us);
    }
    if (!event || event->due_us > limit_us) {
        sim->now_us = max_u64(sim->now_us, limit_us);
        return;
    }
    sim->now_us = event->due_us;
    sim_unschedule(sim, event);
    event->fire(sim, event);
}

int sim_run_io(struct io *io)
{
    struct sim_process *process = sim_process_of(io);

    process->needs_turn = true; /* the caller may have set a timer */
    while (!io->stopped)
        sim_step(process->host->sim, UINT64_MAX);
    io->stopped = false;
    return io->exit_code;
}

struct sim_host *sim_add_host(struct sim *sim, const char *name)
{
    struct sim_host *host = &sim->hosts[sim->host_count];

    *host = (struct sim_host){
        .sim = sim,
        .name = name,
        .index = sim->host_count++,
        .clock_base_ms = 1 + sim_below(sim, 1000000),
        .drift_ppm = ((int64_t)sim_below(sim, 3) - 1) * 10000,
    };
    return host;
}

uint64_t sim_setting(const char *name, uint64_t otherwise)
{
    const char *text = getenv(name);

    return text && text[0] ? strtoull(text, NULL, 10) : otherwise;
}

void sim_init(struct sim *sim, uint64_t seed, struct sim_memory *memory)
{
    *sim = (struct sim){.memory = memory,
                        .random_state = seed * 0xd1342543de82ef95,
                        .is_verbose = sim_setting("SIM_VERBOSE", 0) >= 1,
                        .is_tracing = sim_setting("SIM_VERBOSE", 0) >= 2};
    sim->latency_us = (uint64_t)20 << sim_below(sim, 7);
    if (!list_is_linked(&memory->spare))
        list_init(&memory->spare);
    list_init(&sim->sockets);
    list_init(&sim->disks);
}

void sim_free(struct sim *sim)
{
    for (size_t i = 0; i < sim->host_count; i++)
        sim_kill(&sim->hosts[i], false);
    ASSERT(list_is_empty(&sim->sockets));
    disks_free(sim);
}
