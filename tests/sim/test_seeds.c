/* Runs SIM_SEEDS seeds, starting at SIM_FIRST. Two tests share them, to use two cores. */
#include "tests/sim/chaos.h"

#include <criterion/criterion.h>
#include <inttypes.h>
#include <limits.h>
#include <malloc.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    SEED_SECONDS_MAX = 60,
    BATCH_SEEDS = 1000,
};

static bool is_wanted(uint64_t seed)
{
    return (chaos_has_disk_caches(seed) || !sim_setting("SIM_ONLY_DISK_CACHES", 0)) &&
           (chaos_has_one_writer(seed) || !sim_setting("SIM_ONLY_ONE_WRITER", 0));
}

/* Stops at the first seed that fails, and leaves that seed in `*seed`. */
static bool run_batch(volatile uint64_t *seed, uint64_t end)
{
    struct sim_memory memory = {0};
    struct chaos_result result;

    /* Keep freed memory, because faulting in new pages would dominate the run time. */
    mallopt(M_TRIM_THRESHOLD, INT_MAX);
    mallopt(M_MMAP_THRESHOLD, 32 << 20);
    for (; *seed < end; *seed += 2) {
        alarm(SEED_SECONDS_MAX);
        if (is_wanted(*seed) && !chaos_run(*seed, &memory, &result)) {
            fprintf(stderr, "seed %" PRIu64 ": %s\n", *seed, result.failure.text);
            return false;
        }
    }
    return true;
}

/* Runs the batch in a child process, so that a crash or an endless loop also reports its seed. */
static bool batch_passes(volatile uint64_t *seed, uint64_t end)
{
    pid_t child = fork();
    int status;

    cr_assert_geq(child, 0);
    if (child == 0)
        _exit(!run_batch(seed, end));
    cr_assert_eq(waitpid(child, &status, 0), child);
    if (WIFSIGNALED(status))
        fprintf(stderr, "seed %" PRIu64 ": %s\n", *seed, strsignal(WTERMSIG(status)));
    return status == 0;
}

static void run_seeds(uint64_t parity)
{
    uint64_t first = sim_setting("SIM_FIRST", 1), end = first + sim_setting("SIM_SEEDS", 2000);
    uint64_t failures_left = sim_setting("SIM_FAILURES", 1);
    volatile uint64_t *seed =
        mmap(NULL, sizeof *seed, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

    cr_assert_neq(seed, MAP_FAILED);
    if (parity == 0)
        fprintf(stderr, "simulating seeds %" PRIu64 " to %" PRIu64 "\n", first, end - 1);
    for (*seed = first + (first + parity) % 2; *seed < end && failures_left > 0;) {
        bool has_passed = batch_passes(seed, min_u64(end, *seed + BATCH_SEEDS));

        cr_expect(has_passed,
                  "replay it with `make sim SIM_FIRST=%" PRIu64 " SIM_SEEDS=1 SIM_VERBOSE=1`",
                  *seed);
        failures_left -= !has_passed;
        *seed += has_passed ? 0 : 2;
    }
}

Test(seeds, no_even_seed_breaks_a_promise)
{
    run_seeds(0);
}

Test(seeds, no_odd_seed_breaks_a_promise)
{
    run_seeds(1);
}

Test(replay, a_seed_runs_the_same_way_twice)
{
    struct chaos_result first, second, other;
    struct sim_memory memory = {0};

    cr_assert(chaos_run(7, &memory, &first) && chaos_run(8, &memory, &other) &&
              chaos_run(7, &memory, &second));
    sim_memory_free(&memory);
    cr_assert_gt(first.acknowledged_count, 0);
    cr_assert_eq(first.digest, second.digest);
    cr_assert_neq(first.digest, other.digest);
}
