#include "base/io/os.h"
#include "cluster/status.h"
#include "ctl/ctl.h"
#include "ctl/drill/scenarios.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

static const struct scenario *find_scenario(const struct invocation *call, const char *name)
{
    for (const struct scenario *scenario = scenarios; scenario->name; scenario++) {
        if (strcmp(scenario->name, name) == 0)
            return scenario;
    }
    cli_misuse(&call->cli, "there is no scenario \"%s\"; `deferctl drill --list` names them", name);
}

static unsigned choose(const struct invocation *call, const char *const *names, const char *text,
                       const char *complaint)
{
    int choice = text ? conf_find_choice(names, text) : 0;

    if (choice < 0)
        cli_misuse(&call->cli, "%s, not \"%s\"", complaint, text);
    return (unsigned)choice;
}

static uint64_t choose_seed(const struct invocation *call)
{
    unsigned long long seed;

    if (!call->seed)
        return os_random() % 1000000;
    errno = 0;
    seed = strtoull(call->seed, NULL, 10);
    if (!call->seed[0] || call->seed[strspn(call->seed, "0123456789")] || errno || seed > INT64_MAX)
        cli_misuse(&call->cli, "--seed takes a whole number, not \"%s\"", call->seed);
    return seed;
}

static void print_moment(const struct moment *moment)
{
    printf("  %7.3f s  %-9s  %s\n", (double)moment->after_ms / 1000, moment->event, moment->text);
    fflush(stdout);
}

static void print_outcome(const struct drill_run *run)
{
    printf("  %" PRIu64 " acknowledged writes checked, %" PRIu64 " lost\n", run->audit.checked,
           run->audit.lost);
    if (run->has_failed)
        printf("  FAILED: %s\n", run->failure.text);
    else
        printf("  As promised: %s.\n", run->promise);
}

static json_t *describe(const struct scenario *scenario, const struct drill_run *run)
{
    json_t *timeline = json_array();

    for (const struct moment *at = run->moments; at < run->moments + run->moment_count; at++)
        json_array_append_new(timeline,
                              json_pack("{ss sI so}", "event", at->event, "ms",
                                        (json_int_t)at->after_ms, "text", status_string(at->text)));
    return json_pack("{ss ss ss sI so sI sI ss sb so?}", "scenario", scenario->name, "logging",
                     conf_logging_names[run->mode.logging], "flush",
                     conf_flush_names[run->mode.flush], "seed", (json_int_t)run->seed, "timeline",
                     timeline, "writes_checked", (json_int_t)run->audit.checked, "writes_lost",
                     (json_int_t)run->audit.lost, "promise", run->promise, "passed",
                     !run->has_failed, "failure",
                     run->has_failed ? status_string(run->failure.text) : NULL);
}

static bool play(const struct invocation *call, const struct scenario *scenario, struct mode mode,
                 uint64_t seed, json_t *results)
{
    struct drill_run *run = calloc(1, sizeof *run);
    bool has_passed;

    ASSERT(run);
    if (scenario->protection != PROTECTION_MIRROR)
        mode = (struct mode){LOGGING_CLIENT, FLUSH_DISK, scenario->protection};
    run->mode = mode;
    run->seed = seed;
    run->parent_folder = call->dir;
    run->report = call->json ? NULL : print_moment;
    run->promise = NOTHING_LOST;
    if (!call->json)
        printf("%s%s: %s (logging %s, flush %s, seed %" PRIu64 ")\n",
               json_array_size(results) ? "\n" : "", scenario->name, scenario->summary,
               conf_logging_names[mode.logging], conf_flush_names[mode.flush], seed);
    fflush(stdout);
    drill_run_begin(run, scenario->client_count, scenario->feature);
    if (!run->has_failed)
        scenario->play(run);
    drill_run_end(run);
    text_sanitize(run->failure.text);
    if (!call->json)
        print_outcome(run);
    json_array_append_new(results, describe(scenario, run));
    has_passed = !run->has_failed;
    free(run);
    return has_passed;
}

static int list(const struct invocation *call)
{
    json_t *names = json_array();

    for (const struct scenario *scenario = scenarios; scenario->name; scenario++) {
        json_array_append_new(names, json_string(scenario->name));
        if (!call->json)
            printf("%-17s %s\n", scenario->name, scenario->summary);
    }
    if (call->json && json_dumpf(names, stdout, 0) == 0)
        printf("\n");
    json_decref(names);
    return 0;
}

int ctl_drill(struct invocation *call)
{
    struct mode mode = {
        .logging = choose(call, conf_logging_names, call->logging,
                          "--logging takes peer, client or server"),
        .flush = choose(call, conf_flush_names, call->flush, "--flush takes disk or memory"),
    };
    uint64_t seed = choose_seed(call);
    bool has_passed = true;
    sigset_t stops, old_mask;
    json_t *results;

    for (size_t i = 0; i < call->argument_count; i++)
        find_scenario(call, call->arguments[i]);
    if (call->list)
        return list(call);
    results = json_array();
    sigemptyset(&stops);
    sigaddset(&stops, SIGINT);
    sigaddset(&stops, SIGTERM);
    for (size_t i = 0; call->argument_count ? i < call->argument_count : scenarios[i].name != NULL;
         i++) {
        /* A Ctrl-C ends the drill only once its scratch folder is gone. */
        sigprocmask(SIG_BLOCK, &stops, &old_mask);
        has_passed &= play(
            call, call->argument_count ? find_scenario(call, call->arguments[i]) : &scenarios[i],
            mode, seed, results);
        fflush(stdout);
        sigprocmask(SIG_SETMASK, &old_mask, NULL);
    }
    results = json_pack("{sb so}", "passed", has_passed, "drills", results);
    if (call->json && json_dumpf(results, stdout, JSON_INDENT(2)) == 0)
        printf("\n");
    json_decref(results);
    return has_passed ? 0 : 1;
}
