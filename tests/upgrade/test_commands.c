/*
 * The commands and flags of a release are all still there, and exit as they did. The calls come
 * from the release's --help, and the exit codes from running the release.
 */
#include "tests/upgrade/facts.h"

#include <ctype.h>
#include <signal.h>
#include <stdio.h>

UPGRADE_SUITE(commands);

/* Runs a call with that build's programs. Returns its exit code. */
static int add_exit_code(enum build build, const char *situation, const char *call)
{
    int exit_code = rig_shell("PATH='%s':$PATH; %s", build_bin_folder(build), call);

    facts_add("%s, `%s` exits with %d", situation, call, exit_code);
    return exit_code;
}

/* Flags. */

/*
 * A flag without a value lets a following --version print the version. A flag with a value consumes
 * --version as that value.
 */
static void gather_flags(enum build build)
{
    static const char *const programs[] = {"nbdsrv", "deferd", "deferctl"};

    for (size_t i = 0; i < COUNT_OF(programs); i++) {
        json_t *flag, *flags = facts_read_lines(
                          "'%s/%s' --help | grep -oE '(^|[ [])--?[a-zA-Z][a-z-]*' | tr -d ' [' | "
                          "sort -u",
                          build_bin_folder(RELEASE), programs[i]);
        size_t j;

        json_array_foreach (flags, j, flag) {
            char call[128];
            int exit_code;

            snprintf(call, sizeof call, "%s -c absent.conf %s --version", programs[i],
                     json_string_value(flag));
            exit_code = add_exit_code(build, "with no config", call);
            /* "warning" is a log level, and the other flags look at their values only later. */
            snprintf(call, sizeof call, "%s -c absent.conf %s warning --version", programs[i],
                     json_string_value(flag));
            if (exit_code == 0 || add_exit_code(build, "with no config", call) == 0)
                facts_add("%s has %s", programs[i], json_string_value(flag));
            cr_assert(facts_of_release_have("%s has %s", programs[i], json_string_value(flag)),
                      "the release refuses `%s`; try another value", call);
        }
        json_decref(flags);
    }
}

Test(commands, every_flag_of_every_program_is_there_with_or_without_its_value)
{
    facts_compare(gather_flags, "nbdsrv has --read-only");
}

/* The commands of deferctl. */

/* The value for each placeholder in --help. No call may reach a real device of this host. */
static const char *value_of(const char *word)
{
    static const char *const values[][2] = {
        {"DIR", "folder"},
        {"N", "1"},
        {"VOLUME", "vol"},
        {"DEVICE", "/dev/nbd99999"},
        {"DEVICE|VOLUME", "/dev/nbd99999"},
        {"NAME", "b"},
        {"PATH", "copy.log"},
        {"SCENARIO...", "kill-all"},
        {"--logging MODE", "--logging server"},
        {"--flush MODE", "--flush memory"},
    };

    for (size_t i = 0; i < COUNT_OF(values); i++) {
        if (strcmp(word, values[i][0]) == 0)
            return values[i][1];
    }
    return NULL;
}

static void make_call(char *call, size_t capacity, const char *usage)
{
    char *words = strdup(usage), *rest = words;
    const char *previous = "";

    snprintf(call, capacity, "deferctl -c defer.conf");
    for (const char *word; (word = strsep(&rest, " ")); previous = word) {
        const char *value = isupper(word[0]) ? value_of(word) : word;
        char pair[64];

        snprintf(pair, sizeof pair, "%s %s", previous, word);
        if (value_of(pair))
            value = value_of(pair) + strlen(previous) + 1;
        cr_assert_not_null(value, "add a value for %s in `%s`", word, usage);
        snprintf(call + strlen(call), capacity - strlen(call), " %s", value);
    }
    free(words);
}

/*
 * Returns each command with all the arguments on its --help line, and then once more with each flag
 * that is listed below that line.
 */
static json_t *read_usages(void)
{
    return facts_read_lines("'%s/deferctl' --help | tr -d '[]' | awk -F '  +' '"
                            "/^  [a-z]/ {print command = $2} "
                            "/^      -/ {sub(/^-., /, \"\", $2); print command, $2}'",
                            build_bin_folder(RELEASE));
}

static void call_each_command(enum build build, const char *situation)
{
    json_t *usages = read_usages(), *usage;
    size_t i;

    json_array_foreach (usages, i, usage) {
        const char *text = json_string_value(usage);
        bool is_running = rig_scratch()->pids[0] != 0;
        char call[256];

        /* With a running client, `attach` would reach the kernel. A drill has its own cluster. */
        if (strncmp(text, "attach", strlen("attach")) == 0 && is_running)
            continue;
        if (strncmp(text, "drill", strlen("drill")) == 0 && !is_running)
            continue;
        make_call(call, sizeof call, text);
        rig_run("rm -rf folder && mkdir folder && cp saved.log copy.log");
        add_exit_code(build, situation, call);
    }
    json_decref(usages);
}

static void gather_commands(enum build build)
{
    rig_run("rm -rf s a b vol.img");
    cluster_configure(&(struct cluster_plan){0});
    /* So that the commands give up soon. Nothing here depends on dirty data. */
    rig_run("sed -i 's/lease = \"3s\"/lease = \"1s\"/' defer.conf");
    rig_reload();
    cluster_start_all(build);
    cr_assert_eq(rig_terminate("b"), 0);
    rig_run("cp b/log saved.log");
    call_each_command(build, "with b stopped");
    cluster_start("b", build);
    AWAIT(cluster_is_healthy());
    add_exit_code(build, "with all running", "deferctl -c defer.conf status");
    rig_kill(cluster_nodes());
    call_each_command(build, "with all stopped");
    rig_run("echo nonsense >defer.conf");
    call_each_command(build, "with a wrong config");
}

Test(commands, every_command_of_deferctl_is_there_and_exits_as_it_did)
{
    facts_compare(gather_commands,
                  "with b stopped, `deferctl -c defer.conf recover b --log copy.log` exits with 0");
}

static void gather_drills(enum build build)
{
    json_t *name, *names = facts_read_lines("'%s/deferctl' drill --list | cut -d' ' -f1",
                                            build_bin_folder(build));
    size_t i;

    json_array_foreach (names, i, name)
        facts_add("there is the drill %s", json_string_value(name));
    json_decref(names);
    cr_assert_eq(cluster_ctl(build, "drill --list --json"), 0);
    facts_add_json("the list", rig_output());
    cr_assert_eq(cluster_ctl(build, "drill kill-all --json --dir ."), 0, "%s", rig_output());
    facts_add_json("the report", rig_output());
}

Test(commands, every_drill_is_there_and_so_is_each_field_of_its_report)
{
    facts_compare(gather_drills, "the report.drills[].writes_lost is an integer");
}

/* Mistakes, and the daemons. */

static void gather_failures(enum build build)
{
    static const char *const calls[] = {
        "deferctl -c defer.conf",
        "deferctl -c defer.conf nonsense",
        "deferctl -c defer.conf status --nonsense",
        "deferctl -c defer.conf drain nonsense",
        "deferctl -c defer.conf recover nonsense --discard",
        "deferctl -c defer.conf recover a",
        "deferctl log defer.conf",
        "deferctl init .",
        "deferctl drill nonsense",
        "deferd -c defer.conf -n nonsense",
        "deferd -c absent.conf -n a",
        "deferd -c defer.conf -n a",
        "nbdsrv -c defer.conf -n nonsense",
        "nbdsrv -c absent.conf",
        "nbdsrv -c defer.conf -n s",
        "nbdsrv --nbd unix:lone.sock absent.img",
    };
    pid_t lone;

    rig_run("rm -rf s a b vol.img lone.sock; truncate -s 1M lone.img");
    cluster_configure(&(struct cluster_plan){0});
    cluster_start_all(build);
    for (size_t i = 0; i < COUNT_OF(calls); i++)
        add_exit_code(build, "with all running", calls[i]);
    for (const char *node = "abs"; *node; node++)
        facts_add("after SIGTERM, %c exits with %d", *node, rig_terminate(NODE(*node)));

    lone = rig_background("exec '%s/nbdsrv' --nbd unix:lone.sock --read-only --insecure lone.img",
                          build_bin_folder(build));
    AWAIT(rig_shell("nbdinfo --is read-only 'nbd+unix:///any?socket=lone.sock'") == 0);
    kill(lone, SIGTERM);
    facts_add("after SIGTERM, a server with no config exits with %d", rig_await_background(lone));
}

Test(commands, mistakes_failures_and_stops_exit_as_they_did)
{
    facts_compare(gather_failures, "with all running, `deferd -c defer.conf -n a` exits with 1");
}
