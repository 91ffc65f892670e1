#include "base/util.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

_Noreturn void assert_failed(const char *condition, const char *file, int line)
{
    fprintf(stderr, "%s:%d: internal error: %s does not hold; please report this\n", file, line,
            condition);
    abort();
}

bool text_copy(char *target, size_t capacity, const char *text)
{
    size_t length = strnlen(text, capacity - 1);

    memcpy(target, text, length);
    target[length] = '\0';
    return text[length] == '\0';
}

void text_sanitize(char *text)
{
    for (unsigned char *at = (unsigned char *)text; *at; at++) {
        if (at[0] == 0xc2 && at[1] >= 0x80 && at[1] <= 0x9f) /* C1 controls in UTF-8 */
            at[0] = at[1] = '?';
        else if (*at < ' ' || *at == 0x7f)
            *at = '?';
    }
}

bool bytes_are_zero(const void *bytes, size_t length)
{
    const uint8_t *first = bytes;

    return length == 0 || (first[0] == 0 && memcmp(first, first + 1, length - 1) == 0);
}
