// This file only marks the module's root. The driver is built with -modfile=../kubo/go.mod, so that its stores
// are always the versions that Kubo has.
module stowage.test/store-speed
