#ifndef MUCKLE_CLI_SAE_STATUS_H
#define MUCKLE_CLI_SAE_STATUS_H

#include <jansson.h>

/* The status's member "key_service", for people. Prints nothing if it is null or absent. */
void muckle_print_key_service(const json_t *service);

#endif
