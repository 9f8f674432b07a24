// .ci/lint adds a call of `dashboard` with the JSON of the real one.
import type { Dashboard, FieldConfig, FieldConfigSource, GraphFieldConfig, Panel, RowPanel } from "@grafana/schema";
import type { Options as Stat } from "@grafana/schema/dist/esm/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen";
import type { Options as TimeSeries } from "@grafana/schema/dist/esm/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";

/** As it is in JSON, where an enum is its value. Grafana saves the first threshold's value as null. */
type Json<T> = T extends string
  ? `${T}`
  : T extends number
    ? number | null
    : T extends object
      ? { [Key in keyof T]: Json<T[Key]> }
      : T;

type Typed<Type, Options, Custom> = Omit<Panel, "type" | "options" | "fieldConfig" | "targets"> & {
  type: Type;
  options: Partial<Options>;
  fieldConfig: Omit<FieldConfigSource, "defaults"> & { defaults: Omit<FieldConfig, "custom"> & { custom?: Custom } };
  targets: { refId: string; datasource: Panel["datasource"]; expr: string; legendFormat: string }[];
};

type Panels = (RowPanel | Typed<"stat", Stat, never> | Typed<"timeseries", TimeSeries, GraphFieldConfig>)[];

declare function dashboard(json: Json<Omit<Dashboard, "panels"> & { panels: Panels }>): void;

// @ts-expect-error A misspelt key must be caught, or this check proves nothing.
dashboard({ schemaVersion: 41, panels: [{ type: "row", id: 1, collapsed: false, panels: [], titel: "" }] });

