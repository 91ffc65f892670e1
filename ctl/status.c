#include "base/units.h"
#include "ctl/ctl.h"
#include "ctl/survey.h"

#include <stdio.h>

static int name_width(const json_t *entries, const char *heading)
{
    size_t width = strlen(heading), i;
    json_t *entry;

    json_array_foreach (entries, i, entry)
        width = max_u64(width, strlen(survey_text(entry, "name")));
    return (int)min_u64(width, NAME_BYTES);
}

/* Text from a node is defused like any other. */
static void print_line(const char *line)
{
    char safe[1024];

    text_copy(safe, sizeof safe, line);
    text_defuse(safe);
    puts(safe);
}

static void print_node(const json_t *node, int width)
{
    uint64_t local = survey_number(node, "read_local_blocks");
    uint64_t all =
        local + survey_number(node, "read_peer_blocks") + survey_number(node, "read_server_blocks");
    uint64_t dirty_bytes = survey_number(node, "dirty_bytes");
    const char *keeper = survey_text(node, "keeper");
    char line[512], hits[16] = "-";
    int length =
        snprintf(line, sizeof line, "%-*.64s  %-6.6s  %.5s", width, survey_text(node, "name"),
                 survey_text(node, "role"), survey_text(node, "state"));

    if (all)
        snprintf(hits, sizeof hits, "%.0f%%", 100.0 * (double)local / (double)all);
    if (strcmp(survey_text(node, "state"), "up") == 0)
        snprintf(
            line + length, sizeof line - (size_t)length, "     %-9s  %-*.64s  %10s  %8s  %10s  %4s",
            json_is_true(json_object_get(node, "protected")) ? "yes" : "NO",
            (int)max_u64((uint64_t)width, 6), keeper[0] ? keeper : "-", size_text(dirty_bytes).text,
            dirty_bytes ? duration_text(survey_number(node, "oldest_dirty_ms")).text : "-",
            size_text(survey_number(node, "kept_bytes")).text, hits);
    print_line(line);
}

static void print_table(const json_t *survey)
{
    const json_t *nodes = json_object_get(survey, "nodes"),
                 *volumes = json_object_get(survey, "volumes");
    int width = name_width(nodes, "NODE");
    char line[1024];
    json_t *entry;
    size_t i;

    printf("%-*s  ROLE    STATE  PROTECTED  %-*s  %10s  %8s  %10s  HITS\n", width, "NODE",
           (int)max_u64((uint64_t)width, 6), "KEEPER", "DIRTY", "OLDEST", "KEPT");
    json_array_foreach (nodes, i, entry)
        print_node(entry, width);
    width = name_width(volumes, "VOLUME");
    printf("\n%-*s  %10s  STATE\n", width, "VOLUME", "SIZE");
    json_array_foreach (volumes, i, entry) {
        const char *advice = survey_text(entry, "advice");
        uint64_t size = survey_number(entry, "size");

        snprintf(line, sizeof line, "%-*s  %10s  %s%s%s", width, survey_text(entry, "name"),
                 size ? size_text(size).text : "-", survey_text(entry, "state"),
                 advice[0] ? ": " : "", advice);
        print_line(line);
    }
    json_array_foreach (json_object_get(survey, "warnings"), i, entry) {
        snprintf(line, sizeof line, "warning: %s", json_string_value(entry));
        fputs(i == 0 ? "\n" : "", stdout);
        print_line(line);
    }
}

int ctl_status(struct invocation *call)
{
    json_t *survey = survey_take(&call->asker, NULL);
    bool is_healthy = survey_is_healthy(survey);

    if (call->json) {
        json_dumpf(survey, stdout, JSON_INDENT(2));
        printf("\n");
    } else {
        print_table(survey);
    }
    json_decref(survey);
    return is_healthy ? 0 : 1;
}
