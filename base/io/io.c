/* The part of the I/O interface that both implementations share: memory, tasks and timers. */
#include "base/io/io.h"

#include <sanitizer/asan_interface.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

/* Smaller allocations come from calloc(), so that the address sanitizer can detect overruns. */
#define MAP_FROM_BYTES (64 * KIB)

struct allocation {
    struct list link;
    void *bytes;
    size_t mapped_bytes; /* 0 if from calloc */
};

static int timer_compare(const struct io_timer *a, const struct io_timer *b)
{
    if (a->due_ms != b->due_ms)
        return a->due_ms < b->due_ms ? -1 : 1;
    return (a->order > b->order) - (a->order < b->order);
}

RB_GENERATE_INTERNAL(io_timers, io_timer, node, timer_compare, __attribute__((unused)) static)

void io_init(struct io *io, const struct io_driver *driver)
{
    *io = (struct io){.driver = driver};
    list_init(&io->tasks);
    list_init(&io->late_tasks);
    list_init(&io->release_tasks);
    list_init(&io->allocations);
    list_init(&io->poisons);
}

void io_release(struct io *io)
{
    LIST_EACH (task, &io->release_tasks, struct io_task, link) {
        list_remove(&task->link);
        task->run(task);
    }
    LIST_EACH (poison, &io->poisons, struct io_poison, link)
        ASAN_UNPOISON_MEMORY_REGION(poison->bytes, poison->length);
    list_init(&io->poisons);
    LIST_EACH (allocation, &io->allocations, struct allocation, link) {
        if (allocation->mapped_bytes)
            munmap(allocation->bytes, allocation->mapped_bytes);
        else
            free(allocation->bytes);
        free(allocation);
    }
    list_init(&io->allocations);
}

static void *allocate(struct io *io, size_t bytes, bool mapped)
{
    struct allocation *allocation = calloc(1, sizeof *allocation);
    void *memory = mapped ? mmap(NULL, bytes, PROT_READ | PROT_WRITE,
                                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0)
                          : calloc(1, bytes + (bytes == 0));

    if (!allocation || !memory || memory == MAP_FAILED) {
        fprintf(stderr,
                "cannot reserve %zu bytes of memory; lower `cache` or `log_size`, or raise the "
                "process's limit\n",
                bytes);
        exit(EXIT_FAILURE);
    }
    allocation->bytes = memory;
    allocation->mapped_bytes = mapped ? bytes : 0;
    list_append(&io->allocations, &allocation->link);
    return memory;
}

void *io_allocate(struct io *io, size_t bytes)
{
    return allocate(io, bytes, bytes >= MAP_FROM_BYTES);
}

void *io_allocate_blocks(struct io *io, size_t count)
{
    return allocate(io, count * BLOCK_BYTES, true);
}

struct io_poison *io_poison_new(struct io *io, void *bytes)
{
    struct io_poison *poison = io_allocate(io, sizeof *poison);

    poison->bytes = bytes;
    list_append(&io->poisons, &poison->link);
    return poison;
}

uint64_t io_random(struct io *io)
{
    return max_u64(io->driver->random(io), 1);
}

int io_call(struct io *io, enum io_action action, int handle, void *bytes, size_t length,
            uint64_t offset)
{
    struct iovec part = {bytes, length};
    struct io_request request = {
        .action = action, .handle = handle, .parts = &part, .part_count = 1, .offset = offset};

    return io->driver->call(io, &request);
}

void io_soon(struct io *io, struct io_task *task)
{
    if (!list_is_linked(&task->link))
        list_append(&io->tasks, &task->link);
}

void io_late(struct io *io, struct io_task *task)
{
    if (!list_is_linked(&task->link))
        list_append(&io->late_tasks, &task->link);
}

void io_at_release(struct io *io, struct io_task *task)
{
    list_append(&io->release_tasks, &task->link);
}

void io_task_cancel(struct io_task *task)
{
    list_remove(&task->link);
}

void io_timer_set(struct io *io, struct io_timer *timer, uint64_t due_ms)
{
    io_timer_cancel(io, timer);
    timer->due_ms = due_ms;
    timer->order = ++io->timer_order;
    RB_INSERT(io_timers, &io->timers, timer);
}

void io_timer_by(struct io *io, struct io_timer *timer, uint64_t due_ms)
{
    if (timer->order == 0 || timer->due_ms > due_ms)
        io_timer_set(io, timer, due_ms);
}

void io_timer_cancel(struct io *io, struct io_timer *timer)
{
    if (timer->order)
        RB_REMOVE(io_timers, &io->timers, timer);
    timer->order = 0;
}

void io_stop(struct io *io, int exit_code)
{
    if (!io->stopped)
        io->exit_code = exit_code;
    io->stopped = true;
}

uint64_t io_turn(struct io *io)
{
    uint64_t now_ms = io_now_ms(io);
    struct io_timer *timer;

    while ((timer = RB_MIN(io_timers, &io->timers)) && timer->due_ms <= now_ms) {
        io_timer_cancel(io, timer);
        timer->fire(timer);
    }
    for (;;) {
        struct list *queue = list_is_empty(&io->tasks) ? &io->late_tasks : &io->tasks;
        struct io_task *task = LIST_FRONT(queue, struct io_task, link);

        if (!task)
            break;
        list_remove(&task->link);
        task->run(task);
    }
    timer = RB_MIN(io_timers, &io->timers);
    return timer ? timer->due_ms : IO_NEVER;
}
