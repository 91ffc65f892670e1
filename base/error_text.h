/* Builds the message that tells the operator why a start-up step failed. */
#pragma once

#include "base/util.h"

struct failure {
    char text[1024];
};

void failure_set(struct failure *failure, const char *format, ...) PRINTF(2, 3);

/* Puts "CONTEXT: " before the text. */
void failure_prefix(struct failure *failure, const char *format, ...) PRINTF(2, 3);

/* Adds a sentence to a text that may be empty. */
void failure_append(struct failure *failure, const char *format, ...) PRINTF(2, 3);

/* For `return FAIL(...)` in a function that returns whether it worked. */
#define FAIL(failure, ...) (failure_set(failure, __VA_ARGS__), false)
