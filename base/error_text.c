#include "base/error_text.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

void failure_set(struct failure *failure, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(failure->text, sizeof failure->text, format, arguments);
    va_end(arguments);
    text_sanitize(failure->text);
}

void failure_prefix(struct failure *failure, const char *format, ...)
{
    struct failure cause = *failure;
    char context[sizeof cause.text];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(context, sizeof context, format, arguments);
    va_end(arguments);
    failure_set(failure, "%s: %s", context, cause.text);
}

void failure_append(struct failure *failure, const char *format, ...)
{
    size_t length = strlen(failure->text);
    va_list arguments;

    if (length > 0)
        text_copy(failure->text + length, sizeof failure->text - length, ". Also, ");
    length = strlen(failure->text);
    va_start(arguments, format);
    vsnprintf(failure->text + length, sizeof failure->text - length, format, arguments);
    va_end(arguments);
}
