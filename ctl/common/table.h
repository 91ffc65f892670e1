/* A table whose columns are as wide as their text. Foreign text is safe in it. */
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

/* Adds a row of the texts between the '|'s. */
void table_add_heading(struct table *table, const char *heading);

/* Prints it, and frees it. */
void table_print(struct table *table);

/* One line, by itself. */
void table_print_line(const char *format, ...) PRINTF(1, 2);
