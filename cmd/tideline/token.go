package main

import (
	"fmt"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/server"
)

func tokenCommand() *cobra.Command {
	var (
		config   auth.Config
		claims   auth.Claims
		lifetime time.Duration
		asJSON   bool
	)
	cmd := &cobra.Command{
		Use:     "token MEMBER",
		Short:   "Make a viewer's token",
		Long:    "Make a viewer's token. A topic or an entity that ends in * stands for all that start so.",
		Example: "  TIDELINE_JWT_SECRET=… tideline token member:1 --topics 'video:*,presence:*' --ttl 8h",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(config.Secret) < auth.MinSecretLength {
				return usageError("pass the server's --jwt-secret, of at least %d characters", auth.MinSecretLength)
			}
			claims.Subject = args[0]
			claims.Issuer = config.Issuer
			claims.ExpiresAt = jwt.NewNumericDate(time.Now().Add(lifetime))
			if config.Audience != "" {
				claims.Audience = []string{config.Audience}
			}
			token, err := claims.Sign(config.Secret)
			if err != nil {
				return usageError("%w", err)
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), map[string]any{"token": token, "expires": claims.ExpiresAt.UTC()})
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), token)
			return err
		},
	}
	flags := cmd.Flags()
	server.AddTokenFlags(flags, &config)
	flags.StringSliceVar(&claims.Topics, "topics", nil,
		"topics that they may hear besides their own feed; presence:NAME shows that member's presence")
	flags.StringSliceVar(&claims.Publish, "publish", nil, "topics that they may publish to")
	flags.StringSliceVar(&claims.About, "about", nil, "entities that their activities may be about")
	flags.StringSliceVar(&claims.Follow, "follow", nil, "entities that they may start to follow (default: all)")
	flags.Func("viewer-data", "their country, and what else filters and models know of them, as a `JSON` object",
		jsonFlag(&claims.Viewer))
	flags.DurationVar(&lifetime, "ttl", time.Hour, "how long it lasts")
	flags.BoolVar(&asJSON, "json", false, "print JSON, for scripts")
	return cmd
}
