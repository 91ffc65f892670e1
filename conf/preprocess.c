#include "conf/preprocess.h"

#include <ctype.h>
#include <iconv.h>
#include <stdlib.h>
#include <string.h>

/* libconfig silently wraps longer integers. */
enum {
    INTEGER_CHARACTERS_MAX = 9
};

#define WORD_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-*."

static const char *find_encoding(const char *bytes, size_t length)
{
    if (length < 2)
        return NULL;
    if (memcmp(bytes, "\xff\xfe", 2) == 0 || (bytes[0] != '\0' && bytes[1] == '\0'))
        return "UTF-16LE";
    if (memcmp(bytes, "\xfe\xff", 2) == 0 || (bytes[0] == '\0' && bytes[1] != '\0'))
        return "UTF-16BE";
    return NULL;
}

/* `text` has room for twice `length`. Returns the length in UTF-8, or -1. */
static ptrdiff_t decode(const char *bytes, size_t length, char *text)
{
    const char *encoding = find_encoding(bytes, length);
    char *in = (char *)bytes, *out = text;
    size_t room = 2 * length, result;
    iconv_t converter;

    if (!encoding) {
        memcpy(text, bytes, length);
        return (ptrdiff_t)length;
    }
    converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)converter == -1)
        return -1;
    result = iconv(converter, &in, &length, &out, &room);
    iconv_close(converter);
    return result == SIZE_MAX ? -1 : out - text;
}

/* Drops a byte-order mark and a DOS end-of-file mark, and ends every line with a newline. */
static void normalise_lines(char *text)
{
    const char *in = text + (strncmp(text, "\xef\xbb\xbf", 3) == 0 ? 3 : 0);
    char *out = text;

    for (; *in && strcmp(in, "\x1a") != 0; in++) {
        if (*in != '\r')
            *out++ = *in;
        else if (in[1] != '\n')
            *out++ = '\n';
    }
    memcpy(out, "\n", 2);
}

/* Returns what follows the string, or NULL if it does not end on its line. */
static char *skip_string(char *at)
{
    for (at++; *at != '\n'; at++) {
        if (*at == '"')
            return at + 1;
        if (*at == '\\' && at[1] != '\n')
            at++;
    }
    return NULL;
}

static const char *find_string_fault(const char *at, const char *end, char before)
{
    if (!end)
        return "a string is not closed on its line; add the missing \"";
    if (before == '"')
        return "two strings stand side by side; a `;`, a `,` or a key is missing";
    for (; at < end; at++) {
        if (*at == '\\' && *++at != '\\' && *at != '"')
            return "a string has a lone backslash; write it as \\\\";
    }
    return NULL;
}

/* Scans the tokens. Blanks out a comma before a closing bracket, and detects input that libconfig
 * would silently misread. Returns NULL, or an error message with `*position` at the error. */
static const char *screen(char **position)
{
    char *last = NULL; /* the start of the last token */

    for (char *at = *position, *next; *at; at = next) {
        const char *fault = NULL;

        *position = at;
        next = at + 1;
        if (isspace((unsigned char)*at))
            continue;
        if (*at == '#' || strncmp(at, "//", 2) == 0) {
            next = strchr(at, '\n');
            continue;
        }
        if (strncmp(at, "/*", 2) == 0) {
            next = strstr(at + 2, "*/");
            if (!next)
                return "a comment is not closed; add the missing */";
            next += 2;
            continue;
        }
        if (*at == '"') {
            next = skip_string(at);
            fault = find_string_fault(at, next, *(last ? last : " "));
        } else if (*at == '@') {
            fault = "@include is not supported; keep the whole cluster in one file";
        } else if (*at == '\'' || (unsigned char)*at >= 0x80) {
            fault = "this character belongs inside a string; strings take plain \"double quotes\"";
        } else if (isalnum((unsigned char)*at)) {
            next = at + strspn(at, WORD_CHARACTERS);
            if (isdigit((unsigned char)*at) && next - at > INTEGER_CHARACTERS_MAX)
                fault = "this number is too large; write sizes as strings, like \"5G\"";
            else if (isdigit((unsigned char)*at) && isalpha((unsigned char)next[-1]))
                fault = "a number with a unit needs quotes, like \"4G\" or \"15s\"";
        } else if ((*at == ')' || *at == ']') && last && *last == ',') {
            *last = ' ';
        }
        if (fault)
            return fault;
        last = at;
    }
    return NULL;
}

char *conf_text_prepare(const char *bytes, size_t length, const char *path, struct failure *failure)
{
    char *text = calloc(1, 2 * length + 2), *position = text;
    const char *fault = "this is not UTF-8 or UTF-16 text; save it as UTF-8";
    ptrdiff_t decoded;
    int line = 1;

    ASSERT(text);
    decoded = decode(bytes, length, text);
    if (decoded >= 0 && strlen(text) == (size_t)decoded) {
        normalise_lines(text);
        fault = screen(&position);
    }
    if (!fault)
        return text;
    for (const char *at = text; at < position; at++)
        line += *at == '\n';
    failure_set(failure, "%s:%d: %s", path, line, fault);
    free(text);
    return NULL;
}
