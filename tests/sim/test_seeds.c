/* SIM_SEEDS seeds from SIM_FIRST, shared between two tests so that two cores can run them. */
#include "tests/sim/chaos.h"

#include <criterion/criterion.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    SEED_SECONDS_MAX = 60
};

/* In a process of its own, so that a crash or a spin names its seed too. */
static bool seed_passes(uint64_t seed)
{
    pid_t child = fork();
    int status;

    cr_assert_geq(child, 0);
    if (child == 0) {
        struct chaos_result result;
        bool has_passed;

        alarm(SEED_SECONDS_MAX);
        has_passed = chaos_run(seed, &result);
        if (!has_passed)
            fprintf(stderr, "seed %" PRIu64 ": %s\n", seed, result.failure.text);
        _exit(!has_passed);
    }
    cr_assert_eq(waitpid(child, &status, 0), child);
    if (WIFSIGNALED(status))
        fprintf(stderr, "seed %" PRIu64 ": %s\n", seed, strsignal(WTERMSIG(status)));
    return status == 0;
}

static void run_seeds(uint64_t parity)
{
    uint64_t first = sim_setting("SIM_FIRST", 1), count = sim_setting("SIM_SEEDS", 2000);
    uint64_t failures_left = sim_setting("SIM_FAILURES", 1);

    if (parity == 0)
        fprintf(stderr, "simulating seeds %" PRIu64 " to %" PRIu64 "\n", first, first + count - 1);
    for (uint64_t seed = first + (first + parity) % 2; seed < first + count && failures_left;
         seed += 2) {
        bool has_passed = seed_passes(seed);

        failures_left -= !has_passed;
        cr_expect(has_passed,
                  "replay it with `make sim SIM_FIRST=%" PRIu64 " SIM_SEEDS=1 SIM_VERBOSE=1`",
                  seed);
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

    cr_assert(chaos_run(7, &first) && chaos_run(7, &second) && chaos_run(8, &other));
    cr_assert_gt(first.answered_count, 0);
    cr_assert_eq(first.digest, second.digest);
    cr_assert_neq(first.digest, other.digest);
}
