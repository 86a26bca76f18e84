// Reads a history of operations on registers as JSON, and prints Porcupine's verdict on it: Ok, Illegal or Unknown.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"math"
	"os"
	"time"

	"github.com/anishathalye/porcupine"
)

// An absent key is the empty value. An operation whose outcome is unknown has no end.
type operation struct {
	Client                     int
	Call, Key, Value, Expected string
	Swapped                    bool
	Start                      int64
	End                        *int64
}

func step(state, input, _ any) (bool, any) {
	held, op := state.(string), input.(operation)
	switch op.Call {
	case "get":
		return op.Value == held, held
	case "put":
		return true, op.Value
	}
	swaps := held == op.Expected
	if swaps {
		held = op.Value
	}
	return op.End == nil || op.Swapped == swaps, held
}

func byKey(history []porcupine.Operation) (parts [][]porcupine.Operation) {
	found := map[string][]porcupine.Operation{}
	for _, op := range history {
		key := op.Input.(operation).Key
		found[key] = append(found[key], op)
	}
	for _, part := range found {
		parts = append(parts, part)
	}
	return parts
}

func main() {
	var recorded []operation
	if err := json.NewDecoder(os.Stdin).Decode(&recorded); err != nil {
		log.Fatal(err)
	}
	var history []porcupine.Operation
	for _, op := range recorded {
		end := int64(math.MaxInt64)
		if op.End != nil {
			end = *op.End
		}
		history = append(history, porcupine.Operation{ClientId: op.Client, Input: op, Call: op.Start, Return: end})
	}
	model := porcupine.Model{Partition: byKey, Init: func() any { return "" }, Step: step}
	fmt.Print(porcupine.CheckOperationsTimeout(model, history, time.Minute))
}
