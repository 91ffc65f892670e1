#include "ctl/common/unit_name.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

static struct unit_name unescape(const char *at, char dash)
{
    struct unit_name name = {""};

    for (size_t length = 0; *at && length < sizeof name.text - 1; length++, at++) {
        if (strncmp(at, "\\x", 2) == 0 && isxdigit((unsigned char)at[2]) &&
            isxdigit((unsigned char)at[3])) {
            name.text[length] = (char)strtoul((char[]){at[2], at[3], '\0'}, NULL, 16);
            at += 3;
        } else {
            name.text[length] = (char)(*at == '-' ? dash : *at);
        }
    }
    return name;
}

struct unit_name unit_name_volume(const char *instance, const struct conf *conf)
{
    struct unit_name dashed = unescape(instance, '-'), slashed = unescape(instance, '/');

    return conf && !conf_find_volume(conf, dashed.text) && conf_find_volume(conf, slashed.text)
               ? slashed
               : dashed;
}
