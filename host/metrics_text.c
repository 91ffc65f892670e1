#include "host/metrics_text.h"

#include <inttypes.h>
#include <string.h>

void metrics_describe(FILE *file, const char *name, const char *type, const char *help)
{
    fprintf(file, "# HELP defer_%s %s\n# TYPE defer_%s %s\n", name, help, name, type);
}

void metrics_print_label(FILE *file, const char *before, const char *value)
{
    fprintf(file, "%s=\"", before);
    for (;;) {
        size_t length = strcspn(value, "\"\\\n");

        fwrite(value, 1, length, file);
        if (!value[length])
            break;
        fprintf(file, "\\%c", value[length] == '\n' ? 'n' : value[length]);
        value += length + 1;
    }
    fputc('"', file);
}

void metrics_begin_sample(FILE *file, const char *name, const char *suffix, const char *volume,
                          const char *command)
{
    fprintf(file, "defer_%s%s{", name, suffix);
    if (volume)
        metrics_print_label(file, "volume", volume);
    if (command)
        metrics_print_label(file, volume ? ",command" : "command", command);
}

void metrics_print_histogram(FILE *file, const char *name, const char *volume,
                             enum io_stats_kind kind, const struct io_stats *stats)
{
    const char *command = io_stats_names[kind];
    uint64_t count = 0;

    for (size_t i = 0; i < COUNT_OF(io_stats_bounds_us); i++) {
        metrics_begin_sample(file, name, "_bucket", volume, command);
        fprintf(file, ",le=\"%g\"} %" PRIu64 "\n", io_stats_bounds_us[i] / 1e6,
                count += stats->buckets[i]);
    }
    metrics_begin_sample(file, name, "_bucket", volume, command);
    fprintf(file, ",le=\"+Inf\"} %" PRIu64 "\n", stats->count);
    metrics_begin_sample(file, name, "_sum", volume, command);
    fprintf(file, "} %.6f\n", (double)stats->total_us / 1e6);
    metrics_begin_sample(file, name, "_count", volume, command);
    fprintf(file, "} %" PRIu64 "\n", stats->count);
}
