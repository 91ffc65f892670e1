#include "base/failure.h"

#include <stdarg.h>
#include <stdio.h>

void failure_set(struct failure *failure, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(failure->text, sizeof failure->text, format, arguments);
    va_end(arguments);
    text_defuse(failure->text);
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
