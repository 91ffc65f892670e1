#include "conf/keys.h"

#include "base/units.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

bool reader_fail(struct reader *reader, const config_setting_t *setting, const char *format, ...)
{
    char cause[sizeof reader->failure->text];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    return FAIL(reader->failure, "%s:%u: %s", reader->path,
                (unsigned)max_u64(config_setting_source_line(setting), 1), cause);
}

const config_setting_t *keys_find(const config_setting_t *group, const char *name)
{
    for (int i = 0; i < config_setting_length(group); i++) {
        const config_setting_t *setting = config_setting_get_elem(group, (unsigned)i);

        if (strcasecmp(config_setting_name(setting), name) == 0)
            return setting;
    }
    return NULL;
}

const config_setting_t *keys_place(const config_setting_t *group, const char *name)
{
    const config_setting_t *setting = keys_find(group, name);

    return setting ? setting : group;
}

static uint64_t edit_distance(const char *a, const char *b)
{
    size_t length = strnlen(b, NAME_BYTES);
    uint64_t row[NAME_BYTES + 1];

    for (size_t j = 0; j <= length; j++)
        row[j] = j;
    for (; *a; a++) {
        uint64_t diagonal = row[0]++;

        for (size_t j = 1; j <= length; j++) {
            uint64_t changed = diagonal + (tolower((unsigned char)*a) != b[j - 1]);

            diagonal = row[j];
            row[j] = min_u64(changed, min_u64(row[j], row[j - 1]) + 1);
        }
    }
    return row[length];
}

static const struct key *nearest_key(const struct key *keys, const char *name)
{
    const struct key *nearest = keys;

    for (const struct key *key = keys; key->name; key++) {
        if (edit_distance(name, key->name) < edit_distance(name, nearest->name))
            nearest = key;
    }
    return nearest;
}

bool keys_get_string(struct reader *reader, const config_setting_t *setting, const char **text)
{
    *text = config_setting_get_string(setting);
    if (!*text)
        return reader_fail(reader, setting, "`%s` must be a string, in double quotes",
                           config_setting_name(setting));
    return **text || reader_fail(reader, setting, "`%s` is empty", config_setting_name(setting));
}

bool keys_resolve_path(struct reader *reader, const config_setting_t *setting, const char *text,
                       char path[CONF_PATH_BYTES])
{
    bool relative = text[0] != '/' && reader->folder[0] != '\0';

    return snprintf(path, CONF_PATH_BYTES, "%s%s%s", relative ? reader->folder : "",
                    relative ? "/" : "", text) < CONF_PATH_BYTES ||
           reader_fail(reader, setting, "the path is longer than %d bytes", CONF_PATH_BYTES - 1);
}

static bool parse_name(const char *text, char *name, struct failure *failure)
{
    if (!text_copy(name, NAME_BYTES, text))
        return FAIL(failure, "\"%s\" is longer than %d bytes", text, NAME_BYTES - 1);
    text_sanitize(name);
    if (strcmp(name, text) != 0 || name[0] == ' ' || name[strlen(name) - 1] == ' ')
        return FAIL(failure, "\"%s\" has a control character, or a space at one end", text);
    return true;
}

static bool parse_amount(const struct key *key, const char *text, uint64_t *amount,
                         struct failure *failure)
{
    struct unit_text (*show)(uint64_t) = key->type == KEY_SIZE ? size_text : duration_text;

    if (!(key->type == KEY_SIZE ? size_parse : duration_parse)(text, amount, failure))
        return false;
    if (*amount < key->least)
        return FAIL(failure, "\"%s\" is below the least, %s", text, show(key->least).text);
    if (*amount > key->most)
        return FAIL(failure, "\"%s\" is above the most, %s", text, show(key->most).text);
    return true;
}

static bool parse_choice(const struct key *key, const char *text, unsigned *choice,
                         struct failure *failure)
{
    int found = conf_find_choice(key->choices, text);
    char list[256] = "";

    if (found >= 0) {
        *choice = (unsigned)found;
        return true;
    }
    for (const char *const *name = key->choices; *name; name++)
        snprintf(list + strlen(list), sizeof list - strlen(list), "%s\"%s\"", list[0] ? ", " : "",
                 *name);
    return FAIL(failure, "\"%s\" is not one of %s", text, list);
}

static bool read_string(struct reader *reader, const config_setting_t *setting,
                        const struct key *key, void *field)
{
    struct failure cause;
    const char *text;
    bool parsed;

    if (!keys_get_string(reader, setting, &text))
        return false;
    switch (key->type) {
    case KEY_PATH:
        return keys_resolve_path(reader, setting, text, field);
    case KEY_FILE:
        ((struct conf_file *)field)->line = config_setting_source_line(setting);
        return keys_resolve_path(reader, setting, text, ((struct conf_file *)field)->path);
    case KEY_NAME:
        parsed = parse_name(text, field, &cause);
        break;
    case KEY_ADDRESS:
        parsed = address_parse(field, text, reader->folder, &cause);
        break;
    case KEY_SIZE:
    case KEY_DURATION:
        parsed = parse_amount(key, text, field, &cause);
        break;
    case KEY_CHOICE:
        parsed = parse_choice(key, text, field, &cause);
        break;
    default:
        parsed = text_copy(field, CONF_PATH_BYTES, text) ||
                 FAIL(&cause, "it is longer than %d bytes", CONF_PATH_BYTES - 1);
    }
    return parsed || reader_fail(reader, setting, "`%s`: %s", key->name, cause.text);
}

static bool read_value(struct reader *reader, const config_setting_t *setting,
                       const struct key *key, void *field)
{
    int count = config_setting_get_int(setting);

    switch (key->type) {
    case KEY_OTHER:
        return true;
    case KEY_FLAG:
        *(bool *)field = config_setting_get_bool(setting);
        return config_setting_type(setting) == CONFIG_TYPE_BOOL ||
               reader_fail(reader, setting, "`%s` must be true or false, without quotes",
                           key->name);
    case KEY_COUNT:
        *(unsigned *)field = (unsigned)count;
        return (config_setting_type(setting) == CONFIG_TYPE_INT && count >= (int)key->least &&
                count <= (int)key->most) ||
               reader_fail(reader, setting,
                           "`%s` must be a whole number from %" PRIu64 " to %" PRIu64
                           ", without quotes",
                           key->name, key->least, key->most);
    case KEY_SIZE:
        /* Zero has no unit, so it needs no quotes. */
        if (key->least > 0 || config_setting_type(setting) != CONFIG_TYPE_INT || count != 0)
            return read_string(reader, setting, key, field);
        *(uint64_t *)field = 0;
        return true;
    default:
        return read_string(reader, setting, key, field);
    }
}

bool keys_read(struct reader *reader, const config_setting_t *group, const char *what,
               const struct key *keys, void *target)
{
    if (!config_setting_is_group(group))
        return reader_fail(reader, group, "%s must be a group: { key = value; ... }", what);
    for (int i = 0; i < config_setting_length(group); i++) {
        const config_setting_t *setting = config_setting_get_elem(group, (unsigned)i);
        const char *name = config_setting_name(setting);
        const struct key *key = nearest_key(keys, name);

        if (strcasecmp(key->name, name) != 0)
            return reader_fail(reader, setting, "%s has no key `%s`; the nearest is `%s`", what,
                               name, key->name);
        if (keys_find(group, name) != setting)
            return reader_fail(reader, setting, "`%s` is set twice in %s", key->name, what);
        if (!read_value(reader, setting, key, (char *)target + key->offset))
            return false;
    }
    for (const struct key *key = keys; key->name; key++) {
        if (key->required && !keys_find(group, key->name))
            return reader_fail(reader, group, "%s needs `%s`", what, key->name);
    }
    return true;
}
