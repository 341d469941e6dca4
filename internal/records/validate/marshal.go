package validate

import (
	"bytes"
	"encoding/json"
)

// Marshal returns a parsed record as JSON that parses to the same record.
// Equal records give equal bytes.
func Marshal(record any) ([]byte, error) {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false) // It would make some texts six times as long.
	err := encoder.Encode(record)
	return bytes.TrimSuffix(out.Bytes(), []byte("\n")), err
}
