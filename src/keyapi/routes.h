/* What the two interfaces share. For this folder alone. */
#ifndef MUCKLE_KEYAPI_ROUTES_H
#define MUCKLE_KEYAPI_ROUTES_H

#include "keyapi/request.h"

/* Gives false, for the steps that read a request. */
#define MUCKLE_BAD_REQUEST(request, ...) (muckle_request_refuse((request), MUCKLE_HTTP_BAD_REQUEST, __VA_ARGS__), false)

/* A request in pieces, which the routes may write to. */
struct muckle_route_input {
    const struct muckle_http_message *message;
    char *path; /* behind its first slash */
    char *query;
    json_t *arguments; /* an object */
};

/* Each gives false if the path is not one of its own. */
bool muckle_etsi_route(struct muckle_key_request *request, struct muckle_route_input *in);
bool muckle_skip_route(struct muckle_key_request *request, struct muckle_route_input *in);

/* Takes over `value`, which is NULL for want of memory. */
void muckle_request_give_json(struct muckle_key_request *request, json_t *value);

/* In place. False if that would make a NUL. */
bool muckle_url_decode(char *text);
/* These give false when they have refused the request. The first adds the query to the arguments, as strings. */
bool muckle_read_query(struct muckle_key_request *request, struct muckle_route_input *in);
/* NULL for one that is absent or null. */
const json_t *muckle_argument(const struct muckle_route_input *in, const char *name);
/* Whether a string in the query says the same as a value in the body. */
bool muckle_same_argument(const json_t *a, const json_t *b);
/* Leaves `*number` alone if the argument is absent. */
bool muckle_read_number(struct muckle_key_request *request, const struct muckle_route_input *in, const char *name,
                        size_t min, size_t max, size_t *number);
/* Sets request->len if a size is given, under any of its names. */
bool muckle_read_size(struct muckle_key_request *request, const struct muckle_route_input *in);
/* A draw's query holds a size and `known` alone: any other name may be a size that was mistyped. */
bool muckle_check_draw_query(struct muckle_key_request *request, const struct muckle_route_input *in,
                             const char *known);

#endif
