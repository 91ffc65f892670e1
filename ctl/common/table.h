/* Prints a table whose columns fit their text. Untrusted text is sanitized for the terminal. */
#pragma once

#include "base/util.h"

#include <jansson.h>

struct table {
    const char *alignment; /* an 'l' or 'r' for each column */
    json_t *rows;
};

struct table table_new(const char *alignment);
void table_add_row(struct table *table);
void table_add(struct table *table, const char *format, ...) PRINTF(2, 3);

/* Adds "-" if `whole` is 0. */
void table_add_percent(struct table *table, uint64_t part, uint64_t whole);

/* Adds the bytes for each second. */
void table_add_rate(struct table *table, uint64_t bytes, double seconds);

void table_add_latency(struct table *table, uint64_t duration_us);

/* Adds a row whose cells are the '|'-separated parts of `heading`. */
void table_add_heading(struct table *table, const char *heading);

/* Prints the table and frees it. */
void table_print(struct table *table);

/* Prints one sanitized line, outside any table. */
void table_print_line(const char *format, ...) PRINTF(1, 2);
