import js from "@eslint/js";
import globals from "globals";

const rules = { eqeqeq: "error", "prefer-const": "error", "max-len": ["error", 120] };

export default [js.configs.recommended, { languageOptions: { globals: globals.browser }, rules }];
