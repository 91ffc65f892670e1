/*
 * Every config key of a release is still accepted, in the same groups, with the same values and the
 * same meaning. The keys and the choices come from the release's source. Each key is tried in each
 * group, and the release's `deferctl check` decides where it belongs.
 */
#include "tests/upgrade/facts.h"

#include <stdio.h>

UPGRADE_SUITE(config);

#define SOURCES "\"$UPGRADE_RELEASE\"/conf/*.c"

enum {
    SETTINGS_MAX = 5,
    VALUES_MAX = 5,
};

/* A base config in which as many keys as possible are valid. Checking it makes no connections. */
static const struct group {
    const char *name, *before, *after;
    const char *settings[SETTINGS_MAX];
} groups[] = {
    {"cluster", "cluster = {", "};", {"logging = \"client\""}},
    {"a server",
     "servers = ({",
     "},",
     {"name = \"s\"", "address = \"unix:s\"", "state_dir = \"s\"", "log = \"s.log\""}},
    {"tls with certificates",
     "{ name = \"t\"; address = \"unix:t\"; state_dir = \"t\"; tls = {",
     "}; });",
     {"cert = \"absent\"", "key = \"absent\"", "ca = \"absent\""}},
    {"a client", "clients = ({", "},", {"name = \"a\"", "address = \"unix:a\"", "log = \"a.log\""}},
    {"tls with keys",
     "{ name = \"b\"; address = \"unix:b\"; log = \"b.log\"; tls = {",
     "}; });",
     {"psk_file = \"absent\""}},
    {"a volume", "volumes = ({", "});", {"name = \"vol\"", "backing = \"rbd:pool/image\""}},
};

/* Values to try for each of the release's key types, except KEY_CHOICE. */
static const struct samples {
    const char *type, *values[VALUES_MAX];
} samples[] = {
    {"KEY_NAME", {"\"x\""}},
    {"KEY_TEXT", {"\"x.img\"", "\"nbd+unix:///?socket=x\"", "\"rbd:pool/namespace/image\""}},
    {"KEY_PATH", {"\"x\""}},
    {"KEY_FILE", {"\"first/cluster.key\"", "\"elsewhere\""}},
    {"KEY_ADDRESS", {"\"127.0.0.1:9\"", "\"[::1]:9\"", "\"unix:x\""}},
    {"KEY_SIZE", {"\"4M\"", "\"16M\"", "\"1.5G\"", "\"10 GiB\"", "\"4096gb\""}},
    {"KEY_DURATION", {"\"100ms\"", "\"1s\"", "\"5m\"", "\"1h\""}},
    {"KEY_COUNT", {"0", "100"}},
    {"KEY_FLAG", {"true", "false"}},
    {"KEY_OTHER", {"\"b\"", "\"t\"", "[\"x\", \"y\"]", "{ psk_file = \"absent\"; }"}},
};

static void write_config(const struct group *changed, const char *key, const char *value)
{
    FILE *file = fopen(scratch_path(rig_scratch(), "defer.conf").text, "we");

    cr_assert_not_null(file);
    for (const struct group *group = groups; group < groups + COUNT_OF(groups); group++) {
        fprintf(file, "%s\n", group->before);
        for (const char *const *setting = group->settings; *setting; setting++) {
            if (group != changed || strcspn(*setting, " ") != strlen(key) ||
                strncmp(*setting, key, strlen(key)) != 0)
                fprintf(file, "  %s;\n", *setting);
        }
        if (group == changed)
            fprintf(file, "  %s = %s;\n", key, value);
        fprintf(file, "%s\n", group->after);
    }
    cr_assert_eq(fclose(file), 0);
}

/* `check` prints lines such as "client a: unix:a, cache 256 MiB". They show the defaults too. */
static void add_meaning(const char *title)
{
    char *text = strdup(rig_output()), *rest = text;

    for (char *line; (line = strsep(&rest, "\n"));) {
        const char *subject = strsep(&line, ":");

        for (const char *item; strcmp(subject, "note") != 0 && (item = strsep(&line, ","));)
            facts_add("with %s, %s has%s", title, subject, item);
    }
    free(text);
}

/* Returns false if the group has no such key, whatever its value. */
static bool try_setting(enum build build, const struct group *group, const char *key,
                        const char *value)
{
    char title[256];

    snprintf(title, sizeof title, "`%s = %s` in %s", key, value, group->name);
    if (build == CURRENT && !facts_of_release_have("%s is valid", title))
        return true;
    write_config(group, key, value);
    if (cluster_ctl(build, "check") != 0)
        return build == CURRENT || !strstr(rig_output(), "has no key");
    facts_add("`%s` is a key", key);
    facts_add("%s is valid", title);
    add_meaning(title);
    return true;
}

static json_t *values_of(const char *type)
{
    const struct samples *found = samples;
    json_t *values;

    if (strcmp(type, "KEY_CHOICE") == 0)
        return facts_read_lines("cat " SOURCES " | tr -d '\\n' | grep -oE '_names\\[\\] = [^}]*' | "
                                "grep -oE '\"[^\"]+\"' | sort -u");
    while (strcmp(found->type, type) != 0)
        cr_assert_lt(++found, samples + COUNT_OF(samples), "add values to try for %s", type);
    values = json_array();
    for (size_t i = 0; i < VALUES_MAX && found->values[i]; i++)
        json_array_append_new(values, json_string(found->values[i]));
    return values;
}

/* Whether the key names a group, such as `servers`. Every generated config already has those. */
static bool opens_a_group(const char *key)
{
    for (size_t i = 0; i < COUNT_OF(groups); i++) {
        if (strncmp(groups[i].before, key, strlen(key)) == 0 &&
            groups[i].before[strlen(key)] == ' ')
            return true;
    }
    return false;
}

static void try_key(enum build build, const char *key, const char *type)
{
    json_t *values = values_of(type), *value;
    size_t i;

    for (const struct group *group = groups; group < groups + COUNT_OF(groups); group++) {
        json_array_foreach (values, i, value) {
            if (!try_setting(build, group, key, json_string_value(value)))
                break;
        }
    }
    json_decref(values);
    cr_assert(facts_of_release_have("`%s` is a key", key),
              "the release takes `%s` with none of the values tried; add one", key);
}

static void gather_keys(enum build build)
{
    json_t *line, *lines = facts_read_lines("grep -hoE '\\{\"[a-z_]+\", KEY_[A-Z]+' " SOURCES
                                            " | tr -d '{\",' | sort -u");
    size_t i;

    json_array_foreach (lines, i, line) {
        char key[64], type[64];

        cr_assert_eq(sscanf(json_string_value(line), "%63s %63s", key, type), 2);
        if (!opens_a_group(key))
            try_key(build, key, type);
    }
    json_decref(lines);
}

Test(config, every_key_is_taken_with_the_same_values_and_meaning)
{
    rig_require(HAVE_LIBRBD, "librbd-dev, for the keys of volumes on Ceph");
    rig_run("'%s/deferctl' init first", build_bin_folder(RELEASE));
    facts_compare(gather_keys, "`cooperation = \"single-copy\"` in cluster is valid");
}

static void gather_example(enum build build)
{
    cr_assert_eq(cluster_ctl(build, "check"), 0, "%s", rig_output());
    add_meaning("the first config");
}

Test(config, the_config_and_key_that_the_release_writes_mean_the_same)
{
    rig_run("'%s/deferctl' init .", build_bin_folder(RELEASE));
    facts_compare(gather_example, "with the first config, cluster has links with TLS");
}
