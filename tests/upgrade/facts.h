/*
 * Compares the interfaces of two builds. A fact is one line about what a build does, such as
 * "`deferctl check` exits with 0". A test gathers facts from each build in the same way, and the
 * current build must have all of the release's. It may have more.
 */
#pragma once

#include "tests/upgrade/cluster.h"

/* Calls `gather` for the release, and then for the current build. The release's facts must include
 * `sample`, which shows that the gathering works. */
void facts_compare(void (*gather)(enum build build), const char *sample);

/* For `gather`. */
void facts_add(const char *format, ...) PRINTF(1, 2);

/* Whether the release has that fact. It is complete only once the release has been gathered. */
bool facts_of_release_have(const char *format, ...) PRINTF(1, 2);

/* Adds the path and type of each value, and the values of `role` and `state`. An array's entries go
 * by their `name`, if they have one. */
void facts_add_json(const char *title, const char *text);

/* The lines that a shell command prints, as an array of strings. It must succeed, and print some.
 * Free the array with json_decref(). */
json_t *facts_read_lines(const char *format, ...) PRINTF(1, 2);
