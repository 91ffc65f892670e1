#include "ctl/common/table.h"

#include "base/units.h"
#include "cluster/status.h"

#include <stdarg.h>
#include <stdio.h>

enum {
    COLUMNS_MAX = 16,
    TEXT_BYTES = 1536,
};

struct table table_new(const char *alignment)
{
    ASSERT(strlen(alignment) <= COLUMNS_MAX);
    return (struct table){alignment, json_array()};
}

void table_add_row(struct table *table)
{
    json_array_append_new(table->rows, json_array());
}

void table_add(struct table *table, const char *format, ...)
{
    json_t *row = json_array_get(table->rows, json_array_size(table->rows) - 1);
    char text[TEXT_BYTES];
    va_list arguments;

    ASSERT(json_array_size(row) < strlen(table->alignment));
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    text_sanitize(text);
    json_array_append_new(row, status_string(text));
}

void table_add_percent(struct table *table, uint64_t part, uint64_t whole)
{
    if (whole)
        table_add(table, "%.0f%%", 100.0 * (double)min_u64(part, whole) / (double)whole);
    else
        table_add(table, "-");
}

void table_add_rate(struct table *table, uint64_t bytes, double seconds)
{
    table_add(table, "%s", size_text((uint64_t)((double)bytes / seconds)).text);
}

void table_add_latency(struct table *table, uint64_t duration_us)
{
    if (duration_us < 1000)
        table_add(table, "%u us", (unsigned)duration_us);
    else if (duration_us < 1000000)
        table_add(table, "%.1f ms", (double)duration_us / 1e3);
    else
        table_add(table, "%.1f s", (double)duration_us / 1e6);
}

void table_add_heading(struct table *table, const char *heading)
{
    table_add_row(table);
    for (size_t length; *heading; heading += length + (heading[length] == '|')) {
        length = strcspn(heading, "|");
        table_add(table, "%.*s", (int)length, heading);
    }
}

/* Counts UTF-8 characters, not bytes. */
static int width_of(const json_t *cell)
{
    int width = 0;

    for (const char *at = json_string_value(cell); *at; at++)
        width += (*at & 0xc0) != 0x80;
    return width;
}

void table_print(struct table *table)
{
    int widths[COLUMNS_MAX] = {0};
    json_t *row, *cell;
    size_t i, j;

    json_array_foreach (table->rows, i, row) {
        json_array_foreach (row, j, cell)
            widths[j] = width_of(cell) > widths[j] ? width_of(cell) : widths[j];
    }
    json_array_foreach (table->rows, i, row) {
        int owed = 0; /* padding is deferred, so that no line ends with spaces */

        json_array_foreach (row, j, cell) {
            int spare = widths[j] - width_of(cell);
            bool is_right = table->alignment[j] == 'r';

            printf("%*s%s", owed + (is_right ? spare : 0), "", json_string_value(cell));
            owed = 2 + (is_right ? 0 : spare);
        }
        printf("\n");
    }
    json_decref(table->rows);
}

void table_print_line(const char *format, ...)
{
    char text[TEXT_BYTES];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    text_sanitize(text);
    puts(text);
}
