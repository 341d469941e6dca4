// Package tideline holds the description of Tideline's HTTP routes. The server
// is cmd/tideline, and programs talk to it with package client.
package tideline

import _ "embed"

// OpenAPI is the text of openapi.yaml.
//
//go:embed openapi.yaml
var OpenAPI string
