#include "base/units.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#define VALUE_MAX ((uint64_t)1 << 62)

struct unit {
    const char *names[3];
    uint64_t factor;
};

static const struct unit size_units[] = {
    {{"", "b", "bytes"}, 1},   {{"k", "kb", "kib"}, KIB},      {{"m", "mb", "mib"}, MIB},
    {{"g", "gb", "gib"}, GIB}, {{"t", "tb", "tib"}, KIB *GIB}, {{"p", "pb", "pib"}, MIB *GIB},
};

static const struct unit duration_units[] = {
    {{"ms", "msec", "milliseconds"}, 1},
    {{"s", "sec", "seconds"}, 1000},
    {{"m", "min", "minutes"}, 60000},
    {{"h", "hour", "hours"}, 3600000},
};

static const char *skip_blanks(const char *text)
{
    static const char no_break_space[] = "\xc2\xa0";

    for (;;) {
        if (*text == ' ' || *text == '\t')
            text++;
        else if (strncmp(text, no_break_space, 2) == 0)
            text += 2;
        else
            return text;
    }
}

static uint64_t find_factor(const char *text, const struct unit *units, size_t unit_count)
{
    for (size_t i = 0; i < unit_count; i++) {
        for (size_t j = 0; j < COUNT_OF(units[i].names); j++) {
            size_t length = strlen(units[i].names[j]);

            if (strncasecmp(text, units[i].names[j], length) == 0 && !*skip_blanks(text + length))
                return units[i].factor;
        }
    }
    return 0;
}

/* Uses integer arithmetic, so that neither the locale nor rounding can change a value. */
static bool parse(const char *text, const struct unit *units, size_t unit_count, uint64_t *value)
{
    unsigned __int128 digits = 0, divisor = 1;
    bool in_fraction = false, has_digits = false;
    uint64_t factor;

    for (text = skip_blanks(text);; text++) {
        if (*text == '.' && !in_fraction) {
            in_fraction = true;
            continue;
        }
        if (!isdigit((unsigned char)*text))
            break;
        has_digits = true;
        digits = digits * 10 + (unsigned)(*text - '0');
        divisor *= in_fraction ? 10 : 1;
        if (digits > VALUE_MAX || divisor > VALUE_MAX)
            return false;
    }
    factor = find_factor(skip_blanks(text), units, unit_count);
    if (!has_digits || factor == 0 || (factor == 1 && digits % divisor != 0) ||
        digits * factor / divisor > VALUE_MAX)
        return false;
    *value = (uint64_t)(digits * factor / divisor);
    return true;
}

bool size_parse(const char *text, uint64_t *bytes, struct failure *failure)
{
    return parse(text, size_units, COUNT_OF(size_units), bytes) ||
           FAIL(failure, "\"%s\" is not a size; write one like \"512M\", \"1.5G\" or \"10 GiB\"",
                text);
}

bool duration_parse(const char *text, uint64_t *duration_ms, struct failure *failure)
{
    return parse(text, duration_units, COUNT_OF(duration_units), duration_ms) ||
           FAIL(failure, "\"%s\" is not a duration; write one like \"500ms\", \"15s\" or \"5m\"",
                text);
}

struct unit_text size_text(uint64_t bytes)
{
    static const char letters[] = "KMGTPE";
    struct unit_text result;
    uint64_t unit = KIB;
    size_t at = 0;

    for (; bytes / unit >= KIB; unit *= KIB)
        at++;
    if (bytes < KIB)
        snprintf(result.text, sizeof result.text, "%u B", (unsigned)bytes);
    else
        snprintf(result.text, sizeof result.text, "%.*f %ciB", bytes % unit != 0,
                 (double)bytes / (double)unit, letters[at]);
    return result;
}

struct unit_text duration_text(uint64_t duration_ms)
{
    struct unit_text result;

    if (duration_ms < 1000)
        snprintf(result.text, sizeof result.text, "%" PRIu64 " ms", duration_ms);
    else if (duration_ms < 120000)
        snprintf(result.text, sizeof result.text, "%.*f s", duration_ms % 1000 != 0,
                 (double)duration_ms / 1000);
    else
        snprintf(result.text, sizeof result.text, "%" PRIu64 " min", duration_ms / 60000);
    return result;
}
