#include "tests/upgrade/facts.h"

#include <stdarg.h>
#include <stdio.h>

enum {
    FACT_BYTES = 1024,
    MISSING_SHOWN_MAX = 20,
};

static struct {
    enum build build;          /* the build whose facts are being gathered */
    json_t *sets[CURRENT + 1]; /* each fact is a key */
} facts;

void facts_compare(void (*gather)(enum build build), const char *sample)
{
    size_t missing_count = 0;
    const char *fact;
    json_t *value;

    facts.sets[RELEASE] = json_object();
    facts.sets[CURRENT] = json_object();
    gather(facts.build = RELEASE);
    cr_assert(facts_of_release_have("%s", sample), "the release lacks the fact: %s", sample);
    gather(facts.build = CURRENT);
    json_object_foreach (facts.sets[RELEASE], fact, value) {
        if (getenv("RIG_VERBOSE"))
            fprintf(stderr, "%s\n", fact);
        if (!json_object_get(facts.sets[CURRENT], fact) && ++missing_count <= MISSING_SHOWN_MAX)
            cr_expect_fail("true of the release, but no longer: %s", fact);
    }
    cr_log_info("%zu facts of the release", json_object_size(facts.sets[RELEASE]));
    json_decref(facts.sets[RELEASE]);
    json_decref(facts.sets[CURRENT]);
    cr_assert_eq(missing_count, 0, "%zu facts no longer hold", missing_count);
}

PRINTF(2, 0) static void print(char text[FACT_BYTES], const char *format, va_list arguments)
{
    cr_assert_lt(vsnprintf(text, FACT_BYTES, format, arguments), FACT_BYTES);
}

void facts_add(const char *format, ...)
{
    char fact[FACT_BYTES];
    va_list arguments;

    va_start(arguments, format);
    print(fact, format, arguments);
    va_end(arguments);
    cr_assert_eq(json_object_set_new(facts.sets[facts.build], fact, json_true()), 0);
}

bool facts_of_release_have(const char *format, ...)
{
    char fact[FACT_BYTES];
    va_list arguments;

    va_start(arguments, format);
    print(fact, format, arguments);
    va_end(arguments);
    return json_object_get(facts.sets[RELEASE], fact) != NULL;
}

/* NOLINTNEXTLINE(misc-no-recursion): as deep as the JSON that the programs print */
static void add_value(const char *path, json_t *value)
{
    static const char *const types[] = {
        [JSON_OBJECT] = "an object",   [JSON_ARRAY] = "an array", [JSON_STRING] = "a string",
        [JSON_INTEGER] = "an integer", [JSON_REAL] = "a real",    [JSON_TRUE] = "a boolean",
        [JSON_FALSE] = "a boolean",    [JSON_NULL] = "null",
    };
    char inner[FACT_BYTES];
    const char *key;
    json_t *entry;
    size_t i;

    facts_add("%s is %s", path, types[json_typeof(value)]);
    json_object_foreach (value, key, entry) {
        snprintf(inner, sizeof inner, "%s.%s", path, key);
        add_value(inner, entry);
        if (json_is_string(entry) && (strcmp(key, "role") == 0 || strcmp(key, "state") == 0))
            facts_add("%s is \"%s\"", inner, json_string_value(entry));
    }
    json_array_foreach (value, i, entry) {
        snprintf(inner, sizeof inner, "%s[%s]", path, status_json_text(entry, "name"));
        add_value(inner, entry);
    }
    /* The length of an integer array matters: a histogram's buckets are identified by position. */
    if (json_is_integer(json_array_get(value, 0)))
        facts_add("%s has %zu entries", path, json_array_size(value));
}

void facts_add_json(const char *title, const char *text)
{
    json_t *value = json_loads(text, 0, NULL);

    cr_assert_not_null(value, "%s of %s is no JSON:\n%s", title, build_name(facts.build), text);
    add_value(title, value);
    json_decref(value);
}

json_t *facts_read_lines(const char *format, ...)
{
    json_t *lines = json_array();
    char command[FACT_BYTES];
    va_list arguments;

    va_start(arguments, format);
    print(command, format, arguments);
    va_end(arguments);
    cr_assert_eq(rig_shell("%s", command), 0, "`%s` has failed:\n%s", command, rig_output());
    for (const char *line = rig_output(); *line; line += *line == '\n') {
        size_t length = strcspn(line, "\n");

        json_array_append_new(lines, json_stringn(line, length));
        line += length;
    }
    cr_assert_gt(json_array_size(lines), 0, "`%s` prints nothing", command);
    return lines;
}
