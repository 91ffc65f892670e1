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

/* Records a fact of the build that is being gathered. Call it from `gather`. */
void facts_add(const char *format, ...) PRINTF(1, 2);

/*
 * Whether the release has that fact. The answer is final only after `gather` has run for the
 * release.
 */
bool facts_of_release_have(const char *format, ...) PRINTF(1, 2);

/*
 * Adds facts for a JSON text: the path and type of each value, and the values of `role` and
 * `state`. The path of an array entry uses the entry's `name`, if it has one.
 */
void facts_add_json(const char *title, const char *text);

/*
 * Returns the lines that a shell command prints, as an array of strings. The command must succeed
 * and print at least one line. Free the array with json_decref().
 */
json_t *facts_read_lines(const char *format, ...) PRINTF(1, 2);
