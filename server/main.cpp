#include "server/cli/parser.h"

int main(int argc, char** argv) { return coppice::cli::run(argc, argv); }
